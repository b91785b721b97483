# A Responding Imaging Gateway alone: other communities fetch studies from this community's archives.
# docs/configuration.md describes every key.
#
# A file name that is not absolute is taken from the folder that holds this file.

# The homeCommunityId of this community.
community: urn:oid:2.999.10

tls:
  certificate: gateway.pem      # this node's certificate, followed by any intermediate CAs
  key: gateway.key
  trust: [hospital-ca.pem]      # certifies the archives and the audit repository

responding:
  listen: 0.0.0.0:9443
  path: /wado-rs
  public_url: https://gateway.example.com:9443/wado-rs
  allow: [gateway.example.org]  # the partners that we have an agreement with
  resources: [instances]        # DICOM files only, and no rendered images
  tls:
    trust: [exchange-ca.pem]    # partners have their certificates from the exchange
    crl: [exchange-ca.crl]

# This community's archives, by the RetrieveLocationUID that their manifests give.
sources:
  2.999.10.1:
    url: https://pacs.example.com/dicom-web
    aliases: [https://pacs-standby.example.com/dicom-web]   # the archive may redirect there
    credentials: {token_file: pacs.secret}

audit:
  spool: spool                  # records wait here until they are delivered
  source_id: gateway.example.com
  repositories: [tls://audit.example.com:6514]
