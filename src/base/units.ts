import { InputError } from './errors.js';

const DURATIONS = { ms: 1, s: 1000, m: 60_000, min: 60_000, h: 3_600_000, d: 86_400_000 };
const SIZES = {
  '': 1,
  b: 1,
  kb: 1e3,
  mb: 1e6,
  gb: 1e9,
  k: 2 ** 10,
  m: 2 ** 20,
  g: 2 ** 30,
  kib: 2 ** 10,
  mib: 2 ** 20,
  gib: 2 ** 30,
};

function scaled(text: string, units: Record<string, number>, advice: string): number {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?)\s*([a-z]*)$/.exec(text.trim().toLowerCase()) ?? [];
  const value = Math.round(Number(amount) * (units[unit] ?? (Number(amount) === 0 && unit === '' ? 0 : Number.NaN)));
  if (Number.isSafeInteger(value)) return value;
  throw new InputError('BAD_VALUE', `"${text}" is not ${advice}`);
}

/** In milliseconds. */
export function parseDuration(text: string): number {
  return scaled(text, DURATIONS, 'a duration; write it like 500ms, 30s, 5m, 2h or 7d');
}

/** In bytes. */
export function parseSize(text: string): number {
  return scaled(text, SIZES, 'a size; write it like 4096, 500kB, 256MiB or 1GiB');
}

export function parseInteger(text: string): number {
  if (/^(\d+|0x[\da-f]+)$/i.test(text.trim()) && Number.isSafeInteger(Number(text))) return Number(text);
  throw new InputError('BAD_VALUE', `"${text}" is not a whole number; write it like 193 or 0xc1`);
}

export function formatDuration(ms: number): string {
  const unit = (['d', 'h', 'm', 's'] as const).find((name) => ms >= DURATIONS[name]) ?? 'ms';
  return `${Number((ms / DURATIONS[unit]).toFixed(1))}${unit}`;
}

export function formatSize(bytes: number): string {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${['B', 'KiB', 'MiB', 'GiB'][power]}`;
}
