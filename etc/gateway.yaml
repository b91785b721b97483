# A gateway in both roles. It fetches studies from other communities for the viewers of its own,
# and serves its own archives to other communities. docs/configuration.md describes every key.
#
# A file name that is not absolute is taken from the folder that holds this file.

# The homeCommunityId of this community.
community: urn:oid:2.999.10

# Who this node is, and whom it believes, on every link that does not say otherwise.
tls:
  certificate: gateway.pem      # this node's certificate, followed by any intermediate CAs
  key: gateway.key
  trust: [exchange-ca.pem]      # the CA that certifies the gateways of the exchange
  crl: [exchange-ca.crl]        # once there is a CRL, each trusted CA needs a current one

# Where this community's viewers connect.
initiating:
  listen: 0.0.0.0:8443
  path: /wado
  public_url: https://gateway.example.com:8443/wado
  # Inside links trust only the hospital's own CA, so that a partner cannot pose as a viewer.
  tls: &inside
    trust: [hospital-ca.pem]
    crl: []

# Where the gateways of other communities connect.
responding:
  listen: 0.0.0.0:9443
  path: /wado-rs
  public_url: https://gateway.example.com:9443/wado-rs
  allow: [gateway.example.org, gateway.example.net]
  federate: [urn:oid:2.999.30]  # partners may reach this community through us

# Other communities, by homeCommunityId.
communities:
  urn:oid:2.999.20:
    url: https://gateway.example.org:9443/wado-rs
  urn:oid:2.999.30:
    url: https://gateway.example.net:9443/wado-rs

# This community's archives, by the RetrieveLocationUID that their manifests give.
sources:
  2.999.10.1:
    url: https://pacs.example.com/dicom-web
    credentials: {username: gateway, password_file: pacs.secret}
    tls: *inside
  2.999.10.2:
    folder: images              # the gateway serves these DICOM files itself

audit:
  spool: spool                  # records wait here until they are delivered
  repositories:
    - url: tls://audit.example.com:6514
      tls: *inside

limits:
  first_byte_seconds: 5m        # an archive may have to recall a study from slow storage
