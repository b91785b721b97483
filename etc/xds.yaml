# An XDS-I community, served to a viewer at https://HOST:8444/xds. See docs/reference/xds.md.
community: urn:oid:2.999.1

tls:
  certificate: gateway.pem
  key: gateway.key
  trust: [ca.pem]

dicomweb:
  listen: 0.0.0.0:8444
  path: /dicom-web
  xds_path: /xds
  public_url: https://gateway.example.org:8444/dicom-web
  allow: [viewer.example.org]

xds:
  registry: https://registry.example.org/iti18
  repositories:
    2.999.70: https://repository.example.org/iti43
  patient_domain: 2.999.71
  patient_domain_names: [REGION]

# By the Retrieve Location UIDs that manifests give.
sources:
  2.999.1.1:
    url: https://pacs.example.org/dicom-web
  2.999.1.2:
    url: https://archive.example.org/rad69
    protocol: rad-69

audit:
  spool: /var/lib/xcwado/spool
  repositories: [tls://audit.example.org:6514]
