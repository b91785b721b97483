import com.sun.xml.ws.developer.SchemaValidation;
import ihe.iti.xds_b._2007.RetrieveDocumentSetResponseType;
import ihe.iti.xds_b._2007.RetrieveDocumentSetResponseType.DocumentResponse;
import ihe.rad.xdsi_b._2009.ImagingDocumentSourcePortType;
import ihe.rad.xdsi_b._2009.RetrieveImagingDocumentSetRequestType;
import java.net.URL;
import java.nio.file.Path;
import javax.activation.DataHandler;
import javax.activation.FileDataSource;
import javax.jws.WebService;
import javax.xml.ws.BindingType;
import javax.xml.ws.WebServiceException;
import javax.xml.ws.soap.Addressing;
import javax.xml.ws.soap.MTOM;
import javax.xml.ws.soap.SOAPBinding;
import oasis.names.tc.ebxml_regrep.xsd.rs._3.RegistryError;
import oasis.names.tc.ebxml_regrep.xsd.rs._3.RegistryErrorList;
import oasis.names.tc.ebxml_regrep.xsd.rs._3.RegistryResponseType;

/**
 * A RAD-69 source that sends documents in base64, faults if asked for more than two, and always warns.
 *
 * <p>Arguments: URL FOLDER. It serves FOLDER/STUDY/SERIES/INSTANCE.dcm, and prints the size of each request.
 */
@WebService(
        endpointInterface = "ihe.rad.xdsi_b._2009.ImagingDocumentSourcePortType",
        wsdlLocation = "wsdl/XDS-I.b_ImagingDocumentSource.wsdl",
        targetNamespace = "urn:ihe:rad:xdsi-b:2009",
        serviceName = "ImagingDocumentSource",
        portName = "ImagingDocumentSource_Port_Soap12")
@BindingType(SOAPBinding.SOAP12HTTP_BINDING)
@Addressing(required = true)
@MTOM(enabled = false)
@SchemaValidation(outbound = false)
public class PlainSource implements ImagingDocumentSourcePortType {
    private static String folder;

    public static void main(String[] args) throws Exception {
        folder = args[1];
        Loopback.publish(new PlainSource(), new URL(args[0]));
        System.out.println("The source has started");
    }

    @Override
    public RetrieveDocumentSetResponseType imagingDocumentSourceRetrieveImagingDocumentSet(
            RetrieveImagingDocumentSetRequestType request) {
        var response = new RetrieveDocumentSetResponseType();
        for (var study : request.getStudyRequest()) {
            for (var series : study.getSeriesRequest()) {
                var within = Path.of(folder, study.getStudyInstanceUID(), series.getSeriesInstanceUID());
                for (var wanted : series.getDocumentRequest()) {
                    var file = within.resolve(wanted.getDocumentUniqueId() + ".dcm").toFile();
                    var document = new DocumentResponse();
                    document.setRepositoryUniqueId(wanted.getRepositoryUniqueId());
                    document.setDocumentUniqueId(wanted.getDocumentUniqueId());
                    document.setMimeType("application/dicom");
                    document.setDocument(new DataHandler(new FileDataSource(file)));
                    response.getDocumentResponse().add(document);
                }
            }
        }
        System.out.println("asked for " + response.getDocumentResponse().size());
        if (response.getDocumentResponse().size() > 2) {
            throw new WebServiceException("Too many documents");
        }
        var warning = new RegistryError();
        warning.setErrorCode("Nearline");
        warning.setCodeContext("It came from tape");
        warning.setSeverity("urn:oasis:names:tc:ebxml-regrep:ErrorSeverityType:Warning");
        var outcome = new RegistryResponseType();
        outcome.setStatus("urn:oasis:names:tc:ebxml-regrep:ResponseStatusType:Success");
        outcome.setRegistryErrorList(new RegistryErrorList());
        outcome.getRegistryErrorList().getRegistryError().add(warning);
        response.setRegistryResponse(outcome);
        return response;
    }
}
