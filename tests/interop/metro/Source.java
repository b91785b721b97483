import com.sun.xml.ws.developer.SchemaValidation;
import ihe.iti.xds_b._2007.RetrieveDocumentSetRequestType.DocumentRequest;
import ihe.iti.xds_b._2007.RetrieveDocumentSetResponseType;
import ihe.iti.xds_b._2007.RetrieveDocumentSetResponseType.DocumentResponse;
import ihe.rad.xdsi_b._2009.ImagingDocumentSourcePortType;
import ihe.rad.xdsi_b._2009.RetrieveImagingDocumentSetRequestType;
import java.io.File;
import java.net.URL;
import javax.activation.DataHandler;
import javax.activation.FileDataSource;
import javax.jws.WebService;
import javax.xml.ws.BindingType;
import javax.xml.ws.soap.Addressing;
import javax.xml.ws.soap.MTOM;
import javax.xml.ws.soap.SOAPBinding;
import oasis.names.tc.ebxml_regrep.xsd.rs._3.RegistryError;
import oasis.names.tc.ebxml_regrep.xsd.rs._3.RegistryErrorList;
import oasis.names.tc.ebxml_regrep.xsd.rs._3.RegistryResponseType;

/**
 * A RAD-69 source. Metro checks each request against the WSDL's schemas.
 *
 * <p>Arguments: URL FOLDER. It serves FOLDER/STUDY/SERIES/INSTANCE.dcm as stored, and prints a line with the
 * transfer syntaxes of each request.
 */
@WebService(
        endpointInterface = "ihe.rad.xdsi_b._2009.ImagingDocumentSourcePortType",
        wsdlLocation = "wsdl/XDS-I.b_ImagingDocumentSource.wsdl",
        targetNamespace = "urn:ihe:rad:xdsi-b:2009",
        serviceName = "ImagingDocumentSource",
        portName = "ImagingDocumentSource_Port_Soap12")
@BindingType(SOAPBinding.SOAP12HTTP_BINDING)
@Addressing(required = true)
@MTOM
@SchemaValidation(outbound = false)
public class Source implements ImagingDocumentSourcePortType {
    private static final String STATUS = "urn:oasis:names:tc:ebxml-regrep:ResponseStatusType:";
    private static final String PARTIAL = "urn:ihe:iti:2007:ResponseStatusType:PartialSuccess";
    private static String folder;

    public static void main(String[] args) throws Exception {
        folder = args[1];
        Loopback.publish(new Source(), new URL(args[0]));
        System.out.println("The source has started");
    }

    @Override
    public RetrieveDocumentSetResponseType imagingDocumentSourceRetrieveImagingDocumentSet(
            RetrieveImagingDocumentSetRequestType request) {
        System.out.println("asked in " + String.join(",", request.getTransferSyntaxUIDList().getTransferSyntaxUID()));
        var response = new RetrieveDocumentSetResponseType();
        var errors = new RegistryErrorList();
        for (var study : request.getStudyRequest()) {
            for (var series : study.getSeriesRequest()) {
                var within = new File(new File(folder, study.getStudyInstanceUID()), series.getSeriesInstanceUID());
                for (var wanted : series.getDocumentRequest()) {
                    var file = new File(within, wanted.getDocumentUniqueId() + ".dcm");
                    if (file.isFile()) {
                        response.getDocumentResponse().add(found(wanted, file));
                    } else {
                        errors.getRegistryError().add(absent(wanted));
                    }
                }
            }
        }
        var outcome = new RegistryResponseType();
        if (errors.getRegistryError().isEmpty()) {
            outcome.setStatus(STATUS + "Success");
        } else {
            outcome.setStatus(response.getDocumentResponse().isEmpty() ? STATUS + "Failure" : PARTIAL);
            outcome.setRegistryErrorList(errors);
        }
        response.setRegistryResponse(outcome);
        return response;
    }

    private static DocumentResponse found(DocumentRequest wanted, File file) {
        var document = new DocumentResponse();
        document.setHomeCommunityId(wanted.getHomeCommunityId());
        document.setRepositoryUniqueId(wanted.getRepositoryUniqueId());
        document.setDocumentUniqueId(wanted.getDocumentUniqueId());
        document.setMimeType("application/dicom");
        document.setDocument(new DataHandler(new FileDataSource(file)));
        return document;
    }

    private static RegistryError absent(DocumentRequest wanted) {
        var error = new RegistryError();
        error.setErrorCode("XDSDocumentUniqueIdError");
        error.setCodeContext("There is no such file");
        error.setLocation(wanted.getDocumentUniqueId());
        return error;
    }
}
