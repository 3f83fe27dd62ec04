import { generateKeyPairSync, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import Provider from 'oidc-provider';

const redirect = 'http://127.0.0.1/never-fetched';

/** Starts a certified OpenID provider on loopback. The tokens of the user "hasty" last a second. */
export async function startProvider(port, ...redirects) {
  const issuer = `http://127.0.0.1:${port}`;
  const lifetime = (ctx) => (ctx.oidc.account?.accountId === 'hasty' ? 1 : 600);
  const provider = new Provider(issuer, {
    clients: ['waypost', 'another'].map((id) => ({ client_id: id, client_secret: 'secret', redirect_uris: [redirect, ...redirects] })),
    jwks: { keys: [generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ format: 'jwk' })] },
    cookies: { keys: [randomUUID()] },
    claims: { email: ['email', 'email_verified'] },
    conformIdTokenClaims: false,
    features: { introspection: { enabled: true, allowedPolicy: () => true } },
    ttl: { IdToken: lifetime, AccessToken: lifetime, Grant: 600, Session: 600, Interaction: 600 },
    findAccount: (_, id) => ({ accountId: id, claims: () => ({ sub: id, email: `${id}@example.com`, email_verified: true }) }),
  });
  const server = provider.listen(port, '127.0.0.1');
  await once(server, 'listening');
  return { issuer, stop: () => server.close().closeAllConnections() };
}

/** Does what a browser does in the authorisation code flow, and returns the tokens. */
export async function signIn({ issuer }, user, client = 'waypost') {
  const cookies = new Map();
  const visit = async (url, form) => {
    const post = form && { method: 'POST', body: new URLSearchParams(form) };
    const res = await fetch(new URL(url, issuer), { ...post, redirect: 'manual', headers: { cookie: [...cookies.values()].join('; ') } });
    res.headers.getSetCookie().forEach((cookie) => cookies.set(cookie.split('=')[0], cookie.split(';')[0]));
    return res.headers.get('location');
  };
  let next = await visit(
    `/auth?${new URLSearchParams({ client_id: client, response_type: 'code', scope: 'openid email', redirect_uri: redirect })}`,
  );
  next = await visit(await visit(next, { prompt: 'login', login: user, password: 'any' }));
  next = await visit(await visit(next, { prompt: 'consent' }));
  const res = await fetch(`${issuer}/token`, {
    method: 'POST',
    headers: { authorization: `Basic ${btoa(`${client}:secret`)}` },
    body: new URLSearchParams({ grant_type: 'authorization_code', code: new URL(next).searchParams.get('code'), redirect_uri: redirect }),
  });
  return res.json();
}
