// oidc-provider on loopback, with tls_client_auth, certificate-bound tokens and DPoP.
// Arguments: its port. It reads bundle.pem, server.pem and server.key. POST /rotate replaces its signing key.
import { createPrivateKey, generateKeyPairSync, randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { argv, env } from 'node:process';

const { default: Provider } = await import(`${env.AXESS_CACHE}/node/node_modules/oidc-provider/lib/index.js`);

const certificate = (ctx) => ctx.socket.getPeerX509Certificate();
const client = (id, more) => ({ client_id: id, grant_types: [], response_types: [], redirect_uris: [], ...more });
const workload = (id, path, more) =>
  client(id, {
    token_endpoint_auth_method: 'tls_client_auth',
    tls_client_auth_san_uri: `spiffe://prod.example.com${path}`,
    ...more,
  });

function withNewKey() {
  // Node.js 20 deadlocks if it collects garbage while it exports a generated key as a JWK. A copy has its own lock.
  const { privateKey } = generateKeyPairSync('rsa', {
    modulusLength: 2048,
    privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
  });
  const key = createPrivateKey(privateKey).export({ format: 'jwk' });
  return new Provider(`https://localhost:${argv[2]}`, {
    jwks: { keys: [{ ...key, kid: randomUUID() }] },
    clients: [
      workload('billing', '/svc/billing/tenant-acme', {
        grant_types: ['client_credentials'],
        tls_client_certificate_bound_access_tokens: true,
      }),
      workload('billing-by-dpop', '/svc/billing/tenant-acme', { grant_types: ['client_credentials'] }),
      workload('api-by-svid', '/server'),
      client('api-by-secret', { client_secret: 'a secret: with + signs' }),
      client('support-agent', { client_secret: 'secret', grant_types: ['client_credentials'] }),
      client('by-dpop', { client_secret: 'secret', grant_types: ['client_credentials'] }),
    ],
    enabledJWA: {
      dPoPSigningAlgValues: ['ES', 'PS', 'RS'].flatMap((kind) => [256, 384, 512].map((bits) => kind + bits)).concat('Ed25519'),
    },
    clientAuthMethods: ['tls_client_auth', 'client_secret_basic'],
    ttl: { ClientCredentials: 600 },
    features: {
      devInteractions: { enabled: false },
      clientCredentials: { enabled: true },
      introspection: { enabled: true, allowedPolicy: () => true },
      resourceIndicators: {
        enabled: true,
        getResourceServerInfo: (ctx, audience) => ({
          audience,
          scope: 'read invoices:refund',
          accessTokenFormat: ctx.get('x-token-format') || 'jwt',
        }),
      },
      mTLS: {
        enabled: true,
        tlsClientAuth: true,
        certificateBoundAccessTokens: true,
        getCertificate: certificate,
        certificateAuthorized: (ctx) => ctx.socket.authorized,
        certificateSubjectMatches: (ctx, _, uri) => certificate(ctx).subjectAltName.split(', ').includes(`URI:${uri}`),
      },
    },
  }).callback();
}

let provider = withNewKey();
const [ca, cert, key] = ['bundle.pem', 'server.pem', 'server.key'].map((name) => readFileSync(name));
createServer({ ca, cert, key, requestCert: true, rejectUnauthorized: false }, (request, response) => {
  if (request.url !== '/rotate') return provider(request, response);
  provider = withNewKey();
  response.end();
}).listen(Number(argv[2]), '127.0.0.1');
