# Envoy as a sidecar. For `kind = "envoy"`; with `format: JSON`, "envoy-json".
# Run it with the gate token in the variable TERMINATOR_TOKEN.
static_resources:
  listeners:
    - address: { socket_address: { address: 127.0.0.1, port_value: 8443 } }
      filter_chains:
        - transport_socket:
            name: envoy.transport_sockets.tls
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              # A caller with no certificate gets Axess's 401. `true` ends its handshake instead.
              require_client_certificate: false
              # A resumed session would bring back the client's old certificate.
              disable_stateless_session_resumption: true
              disable_stateful_session_resumption: true
              common_tls_context:
                tls_certificates:
                  - certificate_chain: { filename: /etc/axess/server.pem }
                    private_key: { filename: /etc/axess/server.key }
                validation_context:
                  trusted_ca: { filename: /etc/axess/bundle.pem }
          filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: inbound
                # The client's address comes last in x-forwarded-for.
                use_remote_address: true
                # A client shows its new certificate only on a new connection. Requests under way may finish.
                common_http_protocol_options: { max_connection_duration: 300s }
                # At the edge, take SANITIZE_SET. There, or with several trust domains, add `cert: true` and `chain: true` below.
                forward_client_cert_details: APPEND_FORWARD
                # For DNS names, add `dns: true`, and `format: JSON`, which escapes them. Envoy 1.36 has no `format`.
                set_current_client_cert_details: { subject: true, uri: true }
                upgrade_configs: [{ upgrade_type: websocket }]
                # A response or a WebSocket may be silent for this long.
                stream_idle_timeout: 300s
                route_config:
                  virtual_hosts:
                    - name: app
                      domains: ["*"]
                      # The default time-out would cut every response after 15 seconds, also an event stream.
                      routes: [{ match: { prefix: / }, route: { cluster: app, timeout: 0s } }]
                      request_headers_to_add:
                        - header: { key: x-terminator-token, value: "%ENVIRONMENT(TERMINATOR_TOKEN)%" }
                          append_action: OVERWRITE_IF_EXISTS_OR_ADD
                http_filters:
                  # A client must not write these.
                  - name: envoy.filters.http.header_mutation
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
                      mutations:
                        request_mutations:
                          - remove: x-axess-workload
                          - remove: x-axess-tenant
                          - remove: x-axess-service
                          - remove: x-axess-user
                  - name: envoy.filters.http.router
                    typed_config: { "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router }
  clusters:
    - name: app
      load_assignment:
        cluster_name: app
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 8080 } } }
