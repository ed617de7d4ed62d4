# For `proxy = "envoy"`. Run it with the gate token in the variable TERMINATOR_TOKEN:
#   envoy --config-path envoy.yaml --disable-hot-restart --log-level warn
static_resources:
  listeners:
    - address: { socket_address: { address: 127.0.0.1, port_value: 8443 } }
      filter_chains:
        - transport_socket:
            name: envoy.transport_sockets.tls
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              # A caller with no certificate gets Axess's 401, or a public route.
              require_client_certificate: false
              # A resumed session would bring back the client's old certificate.
              disable_stateless_session_resumption: true
              disable_stateful_session_resumption: true
              common_tls_context:
                alpn_protocols: [h2, http/1.1]
                tls_certificates:
                  - certificate_chain: { filename: certs/server.pem }
                    private_key: { filename: certs/server.key }
                validation_context:
                  trusted_ca: { filename: certs/bundle.pem }
          filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: inbound
                # The client's address comes last in x-forwarded-for.
                use_remote_address: true
                # A client shows its new certificate only on a new connection.
                common_http_protocol_options: { max_connection_duration: 300s }
                forward_client_cert_details: SANITIZE_SET
                set_current_client_cert_details: { uri: true, cert: true }
                upgrade_configs: [{ upgrade_type: websocket }]
                # A response or a WebSocket may be silent for this long.
                stream_idle_timeout: 300s
                route_config:
                  virtual_hosts:
                    - name: app
                      domains: ["*"]
                      # The default time-out would cut every response after 15 seconds, also an event stream.
                      routes: [{ match: { prefix: / }, route: { cluster: app, timeout: 0s } }]
                http_filters:
                  # A client must not write these, even on a route that turns the check off.
                  - name: envoy.filters.http.header_mutation
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
                      mutations:
                        request_mutations:
                          - remove: x-axess-workload
                          - remove: x-axess-tenant
                          - remove: x-axess-service
                          - remove: x-axess-user
                          - remove: x-terminator-token
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      # If Axess does not answer, the request is refused.
                      failure_mode_allow: false
                      status_on_error: { code: ServiceUnavailable }
                      # Axess then sees repeated headers, and every byte, as the service does.
                      encode_raw_headers: true
                      grpc_service:
                        envoy_grpc: { cluster_name: axess }
                        timeout: 2s
                        initial_metadata: [{ key: x-terminator-token, value: "%ENVIRONMENT(TERMINATOR_TOKEN)%" }]
                  - name: envoy.filters.http.router
                    typed_config: { "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router }
  clusters:
    - name: app
      load_assignment:
        cluster_name: app
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 8080 } } }
    - name: axess
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: { http2_protocol_options: {} }
      load_assignment:
        cluster_name: axess
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 9191 } } }
