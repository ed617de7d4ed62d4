// MCP's official client. It is told only the server's URL, and prints what it has seen as JSON.
// Arguments: that URL; `legacy` or `auto`, for the protocol's version; and `secret`, or the name of a certificate.
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { argv, env, stdout } from 'node:process';
import { URL } from 'node:url';

const require = createRequire(`${env.AXESS_CACHE}/node/`);
const { Client, ClientCredentialsProvider, StreamableHTTPClientTransport } = require('@modelcontextprotocol/client');
const { Agent } = require('undici');

const [url, mode, credential] = argv.slice(2);
const hasSecret = credential === 'secret';
const own = hasSecret ? {} : { cert: readFileSync(`${credential}.pem`), key: readFileSync(`${credential}.key`) };
const dispatcher = new Agent({ connect: { ca: readFileSync('bundle.pem'), ...own } });

const seen = { challenges: [], tokenRequests: [], calls: {} };
async function fetch(target, options) {
  if (new URL(target).pathname === '/token') seen.tokenRequests.push(Object.fromEntries(options.body));
  const response = await globalThis.fetch(target, { ...options, dispatcher });
  const challenge = response.headers.get('www-authenticate');
  if (challenge) seen.challenges.push(`${response.status} ${challenge}`);
  return response;
}

const authProvider = hasSecret ? new ClientCredentialsProvider({ clientId: 'support-agent', clientSecret: 'secret' }) : undefined;
const transport = new StreamableHTTPClientTransport(new URL(url), { authProvider, fetch });
const client = new Client({ name: 'test', version: '1' }, { versionNegotiation: { mode } });
await client.connect(transport);
seen.version = client.getNegotiatedProtocolVersion();
seen.hasSession = transport.sessionId !== undefined;
seen.tools = (await client.listTools()).tools.map((tool) => tool.name);

const calls = {
  list: { name: 'list_invoices' },
  smallRefund: { name: 'refund', arguments: { invoice: '42', cents: 500 } },
  largeRefund: { name: 'refund', arguments: { invoice: '42', cents: 50000 } },
  close: { name: 'close_books' },
};
for (const [name, call] of Object.entries(calls)) {
  seen.calls[name] = await client.callTool(call).then(
    (result) => result.content[0].text,
    (error) => `refused: ${error.status ?? error.message}`,
  );
}
await client.close();
await dispatcher.destroy();
stdout.write(JSON.stringify(seen));
