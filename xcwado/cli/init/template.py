"""The configuration that a new node starts from. No I/O."""

from collections.abc import Collection

from xcwado.config.settings import Address, BaseUrl

CONFIGURATION, KEY, REQUEST = "gateway.yaml", "gateway.key", "gateway.csr"
CERTIFICATE, AUTHORITY = "gateway.pem", "ca.pem"

_LISTENERS = {"initiating": (8443, "/wado"), "responding": (9443, "/wado-rs")}
ROLES = tuple(_LISTENERS)

_HEAD = """\
# An XC-WADO imaging gateway. After each change, run: xcwado check {file}
# A file name that is not absolute is taken from the folder that holds this file.

# The homeCommunityId of this community.
community: urn:oid:{community}

# Who this node is, and whom it believes. Any listener or link may have a "tls" of its own.
tls:
  certificate: {certificate}      # this node's certificate, followed by any intermediate CAs
  key: {key}
"""
_TRUST = f"""\
  trust: [{AUTHORITY}]               # the CAs that certify your partners, viewers and archives
  # crl: [ca.crl]               # once there is a CRL, each trusted CA needs a current one
"""
_PIN = f"""\
  # Add the certificate of each partner, viewer and archive. Until then the node believes only itself.
  pin: [{CERTIFICATE}]
"""
_INITIATING = """
# Where this community's viewers connect. They can reach every community and source below.
initiating:
{listener}
  # The names in your viewers' certificates. Without "allow", a partner could connect here too.
  allow: [viewer.invalid]
"""
_RESPONDING = """
# Where the gateways of other communities connect.
responding:
{listener}
  # allow: [gateway.example.org]  # admit only these, of all whose certificates are trusted
"""
_COMMUNITIES = """
# Other communities, by homeCommunityId.
communities:
  # urn:oid:2.999.20:
  #   url: https://gateway.example.org:9443/wado-rs
"""
_REST = """
# This community's archives, by the RetrieveLocationUID that their manifests give.
sources:
  # {community}.1:
  #   url: https://pacs.example.com/dicom-web
  # {community}.2:
  #   folder: images            # the gateway serves these DICOM files itself

audit:
  spool: spool                  # records wait here until they are delivered
  repositories:
    # - tls://audit.example.com:6514

# Health checks and Prometheus metrics, over plain HTTP.
# admin:
#   listen: 127.0.0.1:9090
"""


def public_url(role: str, host: str) -> BaseUrl:
    port, path = _LISTENERS[role]
    return BaseUrl("https", Address(host, port), path)


def configuration(community: str, host: str, roles: Collection[str], *, pinning: bool) -> str:
    text = _HEAD.format(file=CONFIGURATION, community=community, certificate=CERTIFICATE, key=KEY)
    text += _PIN if pinning else _TRUST
    if "initiating" in roles:
        text += _INITIATING.format(listener=_listener("initiating", host))
    if "responding" in roles:
        text += _RESPONDING.format(listener=_listener("responding", host))
    if "initiating" in roles:
        text += _COMMUNITIES
    return text + _REST.format(community=community)


def _listener(role: str, host: str) -> str:
    url = public_url(role, host)
    listen = f'"[::]:{url.address.port}"' if ":" in host else f"0.0.0.0:{url.address.port}"
    return f"  listen: {listen}\n  path: {url.path}\n  public_url: {url}"
