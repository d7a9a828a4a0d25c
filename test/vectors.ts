import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const ROOT = fileURLToPath(new URL('../../shared/vectors/', import.meta.url));

export const hasVectors = existsSync(ROOT);
export const readVector = (path) => readFileSync(ROOT + path);

/** Every entry of every index, with bplib's brought to the shape of the others. */
export function allVectors() {
  const folders = hasVectors ? readdirSync(ROOT).filter((folder) => existsSync(`${ROOT}${folder}/index.json`)) : [];
  return folders.flatMap((folder) => {
    const index = JSON.parse(String(readVector(`${folder}/index.json`)));
    const entries =
      index.vectors?.map(({ file, expected, payload }) => ({
        ...expected,
        file,
        lifetime: expected.lifetimeMs,
        blockTypes: expected.blocks.map(({ type }) => type),
        payloadSha256: payload.sha256,
      })) ?? index;
    return entries.map((entry) => ({ ...entry, path: `${folder}/${entry.file}` }));
  });
}
