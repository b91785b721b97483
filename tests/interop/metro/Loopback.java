import com.sun.net.httpserver.HttpsConfigurator;
import com.sun.net.httpserver.HttpsParameters;
import com.sun.net.httpserver.HttpsServer;
import java.net.InetSocketAddress;
import java.net.URL;
import java.util.concurrent.Executors;
import javax.net.ssl.SSLContext;
import javax.xml.ws.Endpoint;

class Loopback {
    /** Serves at the URL's port and path, over mutual TLS. */
    static void publish(Object service, URL url) throws Exception {
        var server = HttpsServer.create(new InetSocketAddress("127.0.0.1", url.getPort()), 0);
        server.setHttpsConfigurator(new HttpsConfigurator(SSLContext.getDefault()) {
            @Override
            public void configure(HttpsParameters connection) {
                var mutual = getSSLContext().getDefaultSSLParameters();
                mutual.setNeedClientAuth(true);
                connection.setSSLParameters(mutual);
            }
        });
        server.setExecutor(Executors.newCachedThreadPool());
        Endpoint.create(service).publish(server.createContext(url.getPath()));
        server.start();
    }
}
