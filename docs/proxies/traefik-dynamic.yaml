# For `kind = "traefik"`. Run it with the gate token in the variable TERMINATOR_TOKEN:
#   export PROXY_VERSION=$(traefik version | awk '/^Version: +v?[0-9]/ { print $2 }')
#   traefik --entryPoints.mtls.address=127.0.0.1:8443 --providers.file.filename=/etc/axess/traefik-dynamic.yaml \
#     --entryPoints.mtls.transport.keepAliveMaxTime=300s --entryPoints.mtls.transport.respondingTimeouts.idleTimeout=60s
# A client shows its new certificate only on a new connection. The age is checked on a request, so a quiet connection
# needs the idle time-out.
# Traefik rejects a whole file for one key that it does not know. So newer keys are set only if PROXY_VERSION has them.
# {{ $version := env "PROXY_VERSION" | default "3.0.0" }}
tls:
  stores:
    default:
      defaultCertificate: { certFile: /etc/axess/server.pem, keyFile: /etc/axess/server.key }
  options:
    default:
      # A resumed session would bring back the client's old certificate.
      # {{ if semverCompare ">=3.4.0" $version }}
      disableSessionTickets: true
      # {{ end }}
      clientAuth:
        # Never `RequestClientCert` or `RequireAnyClientCert`: they verify nothing, and no header says so.
        clientAuthType: VerifyClientCertIfGiven
        caFiles: [/etc/axess/bundle.pem]
http:
  routers:
    service:
      entryPoints: [mtls]
      # After an upgrade to HTTP/2, Traefik would pass on the client's further requests unread.
      rule: PathPrefix(`/`) && !HeaderRegexp(`Upgrade`, `(?i)h2c`)
      tls: {}
      middlewares: [remove-forged, certificate, gate]
      service: service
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
    gate:
      headers:
        customRequestHeaders: { x-terminator-token: '{{ env "TERMINATOR_TOKEN" }}' }
  services:
    service:
      loadBalancer:
        servers: [{ url: "http://127.0.0.1:8080" }]
