import ihe.iti.xds_b._2007.DocumentRequestType;
import ihe.rad.xdsi_b._2009.InitiatingImagingGatewayService;
import ihe.rad.xdsi_b._2009.RetrieveImagingDocumentSetRequestType;
import ihe.rad.xdsi_b._2009.SeriesRequest;
import ihe.rad.xdsi_b._2009.StudyRequest;
import ihe.rad.xdsi_b._2009.TransferSyntaxUIDList;
import java.net.URL;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.List;

/**
 * One RAD-69 request. The address, WS-Addressing and MTOM all come from the gateway's WSDL.
 *
 * <p>Arguments: WSDL_URL FOLDER SYNTAX,... COMMUNITY/REPOSITORY/STUDY/SERIES/INSTANCE... It saves each
 * instance in FOLDER, and prints a line for the status, each error and each document.
 */
public class Consumer {
    public static void main(String[] args) throws Exception {
        var request = new RetrieveImagingDocumentSetRequestType();
        request.setTransferSyntaxUIDList(new TransferSyntaxUIDList());
        request.getTransferSyntaxUIDList().getTransferSyntaxUID().addAll(List.of(args[2].split(",")));
        for (String wanted : List.of(args).subList(3, args.length)) {
            request.getStudyRequest().add(study(wanted.split("/")));
        }

        var gateway = new InitiatingImagingGatewayService(new URL(args[0])).getInitiatingImagingGatewayPortSoap12();
        var response = gateway.initiatingImagingGatewayRetrieveImagingDocumentSet(request);

        print("status", response.getRegistryResponse().getStatus());
        var errors = response.getRegistryResponse().getRegistryErrorList();
        if (errors != null) {
            errors.getRegistryError().forEach(error -> print("error", error.getLocation(), error.getErrorCode()));
        }
        for (var found : response.getDocumentResponse()) {
            String uid = found.getDocumentUniqueId();
            Files.copy(found.getDocument().getInputStream(), Path.of(args[1], uid));
            print("document", uid, found.getHomeCommunityId(), found.getRepositoryUniqueId(), found.getMimeType());
        }
    }

    private static StudyRequest study(String[] ids) {
        var document = new DocumentRequestType();
        document.setHomeCommunityId(ids[0]);
        document.setRepositoryUniqueId(ids[1]);
        document.setDocumentUniqueId(ids[4]);
        var series = new SeriesRequest();
        series.setSeriesInstanceUID(ids[3]);
        series.getDocumentRequest().add(document);
        var study = new StudyRequest();
        study.setStudyInstanceUID(ids[2]);
        study.getSeriesRequest().add(series);
        return study;
    }

    private static void print(String... words) {
        System.out.println(String.join(" ", words));
    }
}
