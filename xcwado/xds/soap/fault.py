"""Why a SOAP message is refused."""

from xcwado.refusal import Refusal


class SoapFault(Refusal):
    """`code` is a name of SOAP's, and `subcode` one of WS-Addressing's. `header` is XML to send with it."""

    def __init__(self, cause: str, code: str = "Sender", subcode: str = "", header: str = "") -> None:
        super().__init__(400 if code == "Sender" else 500, cause)  # SOAP 1.2 part 2, table 20
        self.code = code
        self.subcode = subcode
        self.header = header
