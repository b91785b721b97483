import com.sun.xml.ws.api.addressing.AddressingVersion;
import com.sun.xml.ws.api.addressing.WSEndpointReference;
import com.sun.xml.ws.developer.WSBindingProvider;
import ihe.iti.xds_b._2007.DocumentRequestType;
import ihe.iti.xds_b._2007.RetrieveDocumentSetResponseType;
import ihe.rad.xdsi_b._2009.InitiatingImagingGatewayService;
import ihe.rad.xdsi_b._2009.RetrieveImagingDocumentSetRequestType;
import ihe.rad.xdsi_b._2009.SeriesRequest;
import ihe.rad.xdsi_b._2009.StudyRequest;
import ihe.rad.xdsi_b._2009.TransferSyntaxUIDList;
import java.net.URL;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.List;
import javax.xml.ws.WebServiceException;
import javax.xml.ws.handler.MessageContext;

/**
 * One RAD-69 request. The address, WS-Addressing and MTOM all come from the gateway's WSDL.
 *
 * <p>Arguments: WSDL_URL REPLY_URL FOLDER SYNTAX,... COMMUNITY/REPOSITORY/STUDY/SERIES/INSTANCE... It saves
 * each instance in FOLDER, and prints a line for the status, each error and each document. With a REPLY_URL
 * that is not empty, it prints "accepted" at the 202, takes the answer there,
 * and then runs until it is killed.
 */
public class Consumer {
    public static void main(String[] args) throws Exception {
        var request = new RetrieveImagingDocumentSetRequestType();
        request.setTransferSyntaxUIDList(new TransferSyntaxUIDList());
        request.getTransferSyntaxUIDList().getTransferSyntaxUID().addAll(List.of(args[3].split(",")));
        for (String wanted : List.of(args).subList(4, args.length)) {
            request.getStudyRequest().add(study(wanted.split("/")));
        }

        var response = ask(new InitiatingImagingGatewayService(new URL(args[0])), request, args[1]);

        print("status", response.getRegistryResponse().getStatus());
        var errors = response.getRegistryResponse().getRegistryErrorList();
        if (errors != null) {
            errors.getRegistryError().forEach(error -> print("error", error.getLocation(), error.getErrorCode()));
        }
        for (var found : response.getDocumentResponse()) {
            String uid = found.getDocumentUniqueId();
            Files.copy(found.getDocument().getInputStream(), Path.of(args[2], uid));
            print("document", uid, found.getHomeCommunityId(), found.getRepositoryUniqueId(), found.getMimeType());
        }
        print("done");
    }

    private static RetrieveDocumentSetResponseType ask(
            InitiatingImagingGatewayService gateway, RetrieveImagingDocumentSetRequestType request, String replyUrl)
            throws Exception {
        var port = gateway.getInitiatingImagingGatewayPortSoap12();
        if (replyUrl.isEmpty()) {
            return port.initiatingImagingGatewayRetrieveImagingDocumentSet(request);
        }
        var replies = new Replies();
        Loopback.publish(replies, new URL(replyUrl));
        var address = new WSEndpointReference(replyUrl, AddressingVersion.W3C);
        var binding = (WSBindingProvider) port;
        binding.setOutboundHeaders(address.createHeader(AddressingVersion.W3C.replyToTag));
        try {
            port.initiatingImagingGatewayRetrieveImagingDocumentSet(request);
        } catch (WebServiceException empty) {
            // Metro's proxy for a two-way operation throws at a 202.
            if (Integer.valueOf(202).equals(binding.getResponseContext().get(MessageContext.HTTP_RESPONSE_CODE))) {
                print("accepted");
                return replies.answer.get();
            }
            throw empty;
        }
        throw new IllegalStateException("the answer came on the request's own connection");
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
