# An Initiating Imaging Gateway for web viewers: a browser shows a user's token, and no certificate.
# docs/configuration.md describes every key, and docs/concepts/security.md what is checked.
#
# A file name that is not absolute is taken from the folder that holds this file.

community: urn:oid:2.999.10

tls:
  certificate: gateway.pem      # browsers must trust it too
  key: gateway.key
  trust: [hospital-ca.pem]

initiating:
  listen: 0.0.0.0:8443
  path: /wado
  public_url: https://gateway.example.com:8443/wado   # every link in a reply begins with this
  resources: [instances, rendered, thumbnail, metadata, frames, bulkdata, search]
  cors: [https://viewer.example.com]                  # where the viewer's pages come from
  client_certificate: optional  # remove this if every workstation has a certificate
  tokens:
    issuer: https://login.example.com/realms/hospital
    audience: https://gateway.example.com
    scopes: [images.read]
    jwks: https://login.example.com/realms/hospital/certs   # or a file
    tls:
      trust: [login-ca.pem]     # the system's roots are never used

communities:
  urn:oid:2.999.20:
    url: https://gateway.example.org:9443/wado-rs
    tls:
      trust: [exchange-ca.pem]
    # This partner wants a token of the exchange. Users' own tokens stop here.
    credentials:
      token_url: https://login.example.org/token
      client_id: gateway.example.com
      client_secret_file: oauth.secret
      scope: images.read
      tls:
        trust: [exchange-ca.pem]

sources:
  # The hospital's own archive checks the user's token itself.
  2.999.10.1:
    url: https://pacs.example.com/dicom-web
    forward_headers: [Authorization]

audit:
  spool: spool
  repositories: [tls://audit.example.com:6514]
