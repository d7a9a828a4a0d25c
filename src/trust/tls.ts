import { constants } from 'node:crypto';
import { once } from 'node:events';
import type { Duplex } from 'node:stream';
import { connect, createServer, type TLSSocket, type TlsOptions } from 'node:tls';
import { LinkError, messageOf } from '../base/errors.js';
import { abortable, ignore } from '../base/wait.js';
import { fingerprintOf } from './fingerprint.js';
import type { Identity } from './identity.js';

const SETTINGS = {
  minVersion: 'TLSv1.3',
  // A Pi before the 5 has no AES instructions.
  ciphers: 'TLS_CHACHA20_POLY1305_SHA256:TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384',
  // Nothing resumes a session, and a ticket would carry the peer's certificate back to it.
  secureOptions: constants.SSL_OP_NO_TICKET,
  // TLS proves that the peer holds its key. The gate then judges that key, so dates and issuers play no part.
  rejectUnauthorized: false,
  requestCert: true,
  ca: [],
} as const satisfies TlsOptions;

/** What TLS has shown of a peer. */
export interface Credentials {
  fingerprint: string;
}

async function asClient(socket: Duplex, options: TlsOptions): Promise<TLSSocket> {
  const secured = connect({ ...options, socket, checkServerIdentity: () => undefined } as object).on('error', ignore);
  await once(secured, 'secureConnect');
  return secured;
}

function asServer(stream: Duplex, options: TlsOptions): Promise<TLSSocket> {
  return new Promise((resolve, reject) => {
    createServer(options, (secured) => resolve(secured.on('error', ignore)))
      .on('tlsClientError', reject)
      .emit('connection', stream);
  });
}

/** TLS 1.3 with a certificate from both ends, the active one as client (RFC 9174, 4.4.3). */
export async function secure(
  stream: Duplex,
  active: boolean,
  { key, cert }: Identity,
  signal: AbortSignal,
): Promise<{ stream: TLSSocket; credentials: Credentials }> {
  try {
    const secured = await abortable((active ? asClient : asServer)(stream, { ...SETTINGS, key, cert }), signal);
    const certificate = secured.getPeerX509Certificate();
    if (!certificate) throw new Error('the peer showed no certificate');
    return { stream: secured, credentials: { fingerprint: fingerprintOf(certificate.publicKey) } };
  } catch (error) {
    signal.throwIfAborted();
    throw new LinkError('TLS_FAILED', `TLS failed: ${(error as { reason?: string }).reason ?? messageOf(error)}`);
  }
}
