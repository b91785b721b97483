import ihe.iti.xds_b._2007.RetrieveDocumentSetResponseType;
import java.util.concurrent.CompletableFuture;
import javax.jws.Oneway;
import javax.jws.WebParam;
import javax.jws.WebService;
import javax.jws.soap.SOAPBinding;
import javax.xml.ws.Action;
import javax.xml.ws.BindingType;
import javax.xml.ws.soap.Addressing;
import javax.xml.ws.soap.MTOM;

/** Takes one asynchronous answer. */
@WebService(targetNamespace = "urn:ihe:rad:xdsi-b:2009")
@SOAPBinding(parameterStyle = SOAPBinding.ParameterStyle.BARE)
@BindingType(javax.xml.ws.soap.SOAPBinding.SOAP12HTTP_BINDING)
@Addressing(required = true)
@MTOM
public class Replies {
    final CompletableFuture<RetrieveDocumentSetResponseType> answer = new CompletableFuture<>();

    @Oneway
    @Action(input = "urn:ihe:iti:2007:RetrieveDocumentSetResponse")
    public void take(
            @WebParam(name = "RetrieveDocumentSetResponse", targetNamespace = "urn:ihe:iti:xds-b:2007")
                    RetrieveDocumentSetResponseType response) {
        answer.complete(response);
    }
}
