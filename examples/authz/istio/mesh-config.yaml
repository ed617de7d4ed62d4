# Merge this into the mesh's config, for example as values for Helm's `istiod` chart.
meshConfig:
  extensionProviders:
    - name: axess
      envoyExtAuthzGrpc:
        service: authz.shop.svc.cluster.local
        port: 9191
        # The default is ten minutes. Allow more if Axess has to wait for token introspection.
        timeout: 2s
        # If Axess does not answer, the request is refused.
        failOpen: false
        statusOnError: "503"
