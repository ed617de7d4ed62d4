# For `proxy = "traefik"`. Run it with the gate token in the variable TERMINATOR_TOKEN:
#   export PROXY_VERSION=$(traefik version | awk '/^Version: +v?[0-9]/ { print $2 }')
#   traefik --entryPoints.mtls.address=127.0.0.1:8443 --providers.file.filename=traefik-dynamic.yaml \
#     --entryPoints.mtls.transport.keepAliveMaxTime=300s --entryPoints.mtls.transport.respondingTimeouts.idleTimeout=60s \
#     --global.checkNewVersion=false --global.sendAnonymousUsage=false
# Traefik rejects a whole file for one key that it does not know. So newer keys are set only if PROXY_VERSION has them.
# {{ $version := env "PROXY_VERSION" | default "3.0.0" }}
tls:
  stores:
    default:
      defaultCertificate: { certFile: certs/server.pem, keyFile: certs/server.key }
  options:
    default:
      # A resumed session would bring back the client's old certificate.
      # {{ if semverCompare ">=3.4.0" $version }}
      disableSessionTickets: true
      # {{ end }}
      clientAuth:
        # Never `RequestClientCert` or `RequireAnyClientCert`: they verify nothing, and no header says so.
        clientAuthType: VerifyClientCertIfGiven
        caFiles: [certs/bundle.pem]
http:
  routers:
    service:
      entryPoints: [mtls]
      # After an upgrade to HTTP/2, Traefik would pass on the client's further requests unread.
      rule: PathPrefix(`/`) && !HeaderRegexp(`Upgrade`, `(?i)h2c`)
      tls: {}
      middlewares: [remove-forged, certificate, prepare-check, axess, remove-gate-token]
      service: service
    # For [protected_resource]. Remove this router if your service serves that metadata itself.
    metadata:
      entryPoints: [mtls]
      rule: PathPrefix(`/.well-known/oauth-protected-resource`)
      priority: 1000
      tls: {}
      middlewares: [no-check]
      service: axess
  middlewares:
    remove-forged:
      headers:
        # A client must not write these. An empty value removes the header.
        customRequestHeaders:
          x-axess-workload: ""
          x-axess-tenant: ""
          x-axess-service: ""
          x-axess-user: ""
          x-forwarded-tls-client-cert: ""
    certificate:
      passTLSClientCert: { pem: true }
    prepare-check:
      headers:
        customRequestHeaders:
          x-terminator-token: '{{ env "TERMINATOR_TOKEN" }}'
          # With the client's own removed, Traefik writes these two itself.
          x-forwarded-method: ""
          x-forwarded-uri: ""
    axess:
      forwardAuth:
        address: http://127.0.0.1:9191/
        # With `false`, Traefik leaves its own certificate header out of the check.
        trustForwardHeader: true
        authResponseHeaders: [x-axess-workload, x-axess-tenant, x-axess-service, x-axess-user]
        # {{ if semverCompare ">=3.6.9" $version }}
        maxResponseBodySize: 4096
        # {{ end }}
    no-check:
      headers:
        # With these, a client's request could pass for a check.
        customRequestHeaders: { x-forwarded-method: "", x-forwarded-uri: "" }
    remove-gate-token:
      headers:
        customRequestHeaders: { x-terminator-token: "" }
  services:
    axess:
      loadBalancer:
        servers: [{ url: "http://127.0.0.1:9191" }]
    service:
      loadBalancer:
        servers: [{ url: "http://127.0.0.1:8080" }]
