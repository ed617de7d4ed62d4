# For `proxy = "traefik"`. Run it with the gate token in the variable TERMINATOR_TOKEN:
#   traefik --entryPoints.mtls.address=127.0.0.1:8443 --providers.file.filename=traefik-dynamic.yaml \
#     --entryPoints.mtls.transport.keepAliveMaxTime=300s --entryPoints.mtls.transport.respondingTimeouts.idleTimeout=60s \
#     --global.checkNewVersion=false --global.sendAnonymousUsage=false
# Never set the entry point's `forwardedHeaders`: a trusted sender's own certificate header is passed on.
tls:
  stores:
    default:
      defaultCertificate: { certFile: certs/server.pem, keyFile: certs/server.key }
  options:
    default:
      # A resumed session would bring back the client's old certificate.
      disableSessionTickets: true
      clientAuth:
        # Never `RequestClientCert` or `RequireAnyClientCert`: they verify nothing, and no header says so.
        clientAuthType: VerifyClientCertIfGiven
        caFiles: [certs/bundle.pem]
http:
  routers:
    service:
      entryPoints: [mtls]
      rule: PathPrefix(`/`)
      tls: {}
      middlewares: [certificate, prepare-check, axess, remove-gate-token]
      service: service
  middlewares:
    certificate:
      passTLSClientCert: { pem: true }
    prepare-check:
      headers:
        customRequestHeaders:
          x-terminator-token: '{{ env "TERMINATOR_TOKEN" }}'
          # An empty value removes the header. Traefik then writes these two itself.
          x-forwarded-method: ""
          x-forwarded-uri: ""
    axess:
      forwardAuth:
        address: http://127.0.0.1:9191/
        # With `false`, Traefik leaves its own certificate header out of the check.
        trustForwardHeader: true
        authResponseHeaders: [x-axess-workload, x-axess-tenant, x-axess-service, x-axess-user]
        maxResponseBodySize: 4096
    remove-gate-token:
      headers:
        customRequestHeaders: { x-terminator-token: "" }
  services:
    service:
      loadBalancer:
        servers: [{ url: "http://127.0.0.1:8080" }]
