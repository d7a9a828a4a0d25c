import { createCipheriv, createDecipheriv } from 'node:crypto';
import { failed } from './security-block.js';

/* AES key wrap (RFC 3394). */

const INITIAL_VALUE = Buffer.alloc(8, 0xa6);

const algorithmFor = (kek: Buffer): string => `id-aes${kek.length * 8}-wrap`;

export function wrapKey(kek: Buffer, key: Buffer): Buffer {
  const cipher = createCipheriv(algorithmFor(kek), kek, INITIAL_VALUE);
  return Buffer.concat([cipher.update(key), cipher.final()]);
}

/** The key that an operation used: the shared one itself, or one that was wrapped with it. */
export function keyUsed(shared: Buffer, wrapped: Buffer | undefined): Buffer {
  if (!wrapped) return shared;
  try {
    const decipher = createDecipheriv(algorithmFor(shared), shared, INITIAL_VALUE);
    const key = Buffer.concat([decipher.update(wrapped), decipher.final()]);
    // OpenSSL unwraps nothing into nothing without a check, and anyone could sign with that key.
    if (key.length >= 16) return key;
  } catch {
    // Reported below.
  }
  throw failed('its key was not wrapped with ours');
}
