// openid-client as a DPoP caller. It gets tokens from an issuer, calls each target with each, and prints what it saw.
// Argument: a JSON object with issuer, client, secret (optional), algorithm, grant, form, format (optional) and targets.
import { argv, env, stdout } from 'node:process';
import { URL } from 'node:url';

const openid = await import(`${env.AXESS_CACHE}/node/node_modules/openid-client/build/index.js`);
const job = JSON.parse(argv[2]);

const authentication = job.secret ? openid.ClientSecretBasic(job.secret) : openid.None();
const config = await openid.discovery(new URL(job.issuer), job.client, undefined, authentication, {
  // The targets are plain HTTP on loopback, unless they are behind a proxy.
  execute: [openid.allowInsecureRequests],
});

// Each request that the library makes, including the ones that it repeats by itself.
const exchanges = [];
config[openid.customFetch] = async (url, options) => {
  const response = await globalThis.fetch(url, { ...options, headers: { ...options.headers, 'x-token-format': job.format } });
  const { authorization, dpop } = options.headers;
  exchanges.push({ authorization, dpop, status: response.status, body: await response.clone().text() });
  return response;
};

const DPoP = openid.getDPoPHandle(config, await openid.randomDPoPKeyPair(job.algorithm));
const tokens = await openid.genericGrantRequest(config, job.grant, job.form, { DPoP });

const seen = { token_type: tokens.token_type };
for (const kind of ['access_token', 'id_token', 'refresh_token'].filter((kind) => tokens[kind])) {
  seen[kind] = [];
  for (const target of job.targets) {
    exchanges.length = 0;
    try {
      await openid.fetchProtectedResource(config, tokens[kind], new URL(target), 'GET', undefined, undefined, { DPoP });
    } catch (error) {
      // This shows that the library can read the challenge.
      if (!(error instanceof openid.WWWAuthenticateChallengeError)) throw error;
      exchanges.at(-1).challenge = error.cause[0];
    }
    seen[kind].push([...exchanges]);
  }
}
stdout.write(JSON.stringify(seen));
