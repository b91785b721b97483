"""XCA-I: retrieving images by RAD-69 and RAD-75.

The `front*` modules answer those transactions, from backends of any kind. The `backend*` modules ask a SOAP
peer, for a front of any kind. They meet only through the `Backend` protocol, except that the front receives
the backend's asynchronous responses. Both use `staging` and `services`.

A request to the front:

1. `XcaiFront` reads the envelope, and `make_plan` routes each instance to a backend.
2. A `RetrieveJob` runs one `BackendFetch` for each backend. That sends `FetchRequest`s: one batch to a SOAP
   peer, or else one for each instance.
3. The job collects the instances in a `StagingFile`, or streams them if their list is known at once.
4. `MtomResponse` writes the envelope, and then each instance, through the `SoapAuditor`'s gate.

If the caller gave a ReplyTo address, an `AcceptedRequest` goes into the `RequestStore` after step 1, and the
caller gets a 202. `PendingReplies` then runs an `AsyncResponse`, which takes the other steps and posts the
`MtomResponse`, or a fault. It does the same for the stored requests that another process has left.

A retrieval from the backend:

1. `SoapBackend` turns it into a list of instances, by a manifest if it names a study or a series.
2. `RetrieveCall` asks the peer, and turns the MTOM response into a WADO-RS reply. If the response is
   asynchronous, `IncomingResponse` brings it to the waiting call, through `Handovers` if that is in another
   worker.
3. For metadata, frames, bulk data or a picture, `DerivedStream` stages the instances and makes the reply from
   them.
"""
