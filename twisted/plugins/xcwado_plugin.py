from twisted.application.service import ServiceMaker

xcwado = ServiceMaker("xcwado", "xcwado.service", "An IHE XC-WADO imaging gateway.", "xcwado")
