# A gateway that bridges XC-WADO and XCA-I: it answers SOAP, and reaches peers that speak only SOAP.
# docs/reference/xca-i.md describes the exchanges, and docs/configuration.md every key.
#
# A file name that is not absolute is taken from the folder that holds this file.

community: urn:oid:2.999.10

tls:
  certificate: gateway.pem
  key: gateway.key
  trust: [hospital-ca.pem]      # certifies the viewers, the archives and the audit repository

initiating:
  listen: 0.0.0.0:8443
  path: /wado
  soap_path: /xcai              # RAD-69, on the same port; the WSDL is at /xcai?wsdl
  public_url: https://gateway.example.com:8443/wado
  allow: [viewer.example.com]

responding:
  listen: 0.0.0.0:9443
  path: /wado-rs
  soap_path: /xcai              # RAD-75; asynchronous answers to this node arrive at /xcai/replies
  public_url: https://gateway.example.com:9443/wado-rs
  allow: [gateway.example.org, old.example.net, slow.example.net]
  # The only places to which an asynchronous answer, and so images, may be posted.
  reply_to: [https://slow.example.net/xcai/replies]
  tls: &exchange
    trust: [exchange-ca.pem]    # partners have their certificates from the exchange

communities:
  urn:oid:2.999.20:             # speaks XC-WADO
    url: https://gateway.example.org:9443/wado-rs
    tls: *exchange
  urn:oid:2.999.30:             # speaks RAD-75
    url: https://old.example.net/xcai
    protocol: xca-i
    # SOAP names each instance. Without manifests, a WADO-RS request for a study or series gets 501.
    manifests: manifests
    tls: *exchange
  urn:oid:2.999.40:             # speaks RAD-75, and answers on a connection of its own
    url: https://slow.example.net/xcai
    protocol: xca-i
    reply_url: https://gateway.example.com:9443/xcai/replies   # leads to this node's own soap_path
    tls: *exchange

sources:
  2.999.10.1:                   # serves SOAP callers too
    url: https://pacs.example.com/dicom-web
  2.999.10.2:                   # the key is sent as the RepositoryUniqueId
    url: https://archive.example.com/xdsi
    protocol: rad-69

# Images wait here while a SOAP answer's status is not yet known. Best on a disk apart from the spool.
staging: staging

limits:
  staging_bytes: 16GiB          # the default

audit:
  spool: spool                  # records wait here until they are delivered
  repositories: [tls://audit.example.com:6514]
