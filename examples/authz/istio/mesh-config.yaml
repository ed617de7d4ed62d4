# Add this entry to the mesh's `extensionProviders`. Keep those that you have: Helm replaces a list as a whole.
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
