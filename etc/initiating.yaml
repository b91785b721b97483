# An Initiating Imaging Gateway alone: this community's viewers fetch studies from other communities,
# and nothing is served to them in return. docs/configuration.md describes every key.
#
# A file name that is not absolute is taken from the folder that holds this file.

# The homeCommunityId of this community.
community: urn:oid:2.999.10

tls:
  certificate: gateway.pem      # this node's certificate, followed by any intermediate CAs
  key: gateway.key
  trust: [hospital-ca.pem]      # certifies the viewers and the audit repository

initiating:
  listen: 0.0.0.0:8443
  path: /wado
  public_url: https://gateway.example.com:8443/wado
  allow: [viewer.example.com]   # without this key, every certificate of the CA is admitted

# Other communities, by homeCommunityId. A `tls` here replaces only the keys that it names.
communities:
  urn:oid:2.999.20:
    url: https://gateway.example.org:9443/wado-rs
    tls:
      trust: [exchange-ca.pem]
  # This partner shares no CA with us, so it has sent us its certificate.
  urn:oid:2.999.30:
    url: https://gateway.example.net:9443/wado-rs
    tls:
      trust: []
      pin: [partner.pem]

audit:
  spool: spool                  # records wait here until they are delivered
  repositories: [tls://audit.example.com:6514]
