# The sidecars of `orders` ask about every request. A TCP port of that workload then refuses every connection.
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: { name: ask, namespace: shop }
spec:
  selector:
    matchLabels: { app: orders }
  action: CUSTOM
  provider: { name: axess }
  rules: [{}]
---
# A client must not write these, even in a request that the policy above leaves out.
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata: { name: orders-remove-forged, namespace: shop }
spec:
  workloadSelector:
    labels: { app: orders }
  configPatches:
    - applyTo: HTTP_FILTER
      match:
        context: SIDECAR_INBOUND
        listener:
          filterChain:
            filter: { name: envoy.filters.network.http_connection_manager }
      patch:
        operation: INSERT_FIRST
        value:
          name: remove-forged
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
            mutations:
              request_mutations:
                - remove: x-axess-workload
                - remove: x-axess-tenant
                - remove: x-axess-service
                - remove: x-axess-user
---
# Without this, a mesh that sets `forwardedClientCert: FORWARD_ONLY` lets a client write its certificate's hash itself.
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata: { name: orders-client-cert, namespace: shop }
spec:
  workloadSelector:
    labels: { app: orders }
  configPatches:
    - applyTo: NETWORK_FILTER
      match:
        context: SIDECAR_INBOUND
        listener:
          filterChain:
            filter: { name: envoy.filters.network.http_connection_manager }
      patch:
        operation: MERGE
        value:
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
            forward_client_cert_details: APPEND_FORWARD
