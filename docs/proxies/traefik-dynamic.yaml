# For `kind = "traefik"`. Run it with the gate token in the variable TERMINATOR_TOKEN:
#   traefik --entryPoints.mtls.address=127.0.0.1:8443 --providers.file.filename=/etc/axess/traefik-dynamic.yaml \
#     --entryPoints.mtls.transport.keepAliveMaxTime=300s --entryPoints.mtls.transport.respondingTimeouts.idleTimeout=60s
# A client shows its new certificate only on a new connection. The age is checked on a request, so a quiet connection
# needs the idle time-out.
# Never set the entry point's `forwardedHeaders`: a trusted sender's own certificate header is passed on.
tls:
  stores:
    default:
      defaultCertificate: { certFile: /etc/axess/server.pem, keyFile: /etc/axess/server.key }
  options:
    default:
      # A resumed session would bring back the client's old certificate.
      disableSessionTickets: true
      clientAuth:
        # Never `RequestClientCert` or `RequireAnyClientCert`: they verify nothing, and no header says so.
        clientAuthType: VerifyClientCertIfGiven
        caFiles: [/etc/axess/bundle.pem]
http:
  routers:
    service:
      entryPoints: [mtls]
      rule: PathPrefix(`/`)
      tls: {}
      middlewares: [certificate, gate]
      service: service
  middlewares:
    certificate:
      passTLSClientCert: { pem: true }
    gate:
      headers:
        customRequestHeaders: { x-terminator-token: '{{ env "TERMINATOR_TOKEN" }}' }
  services:
    service:
      loadBalancer:
        servers: [{ url: "http://127.0.0.1:8080" }]
