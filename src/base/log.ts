import { ignore } from './wait.js';

/** `console` and pino both fit. */
export interface Logger {
  debug(message: string): void;
  info(message: string): void;
  warn(message: string): void;
}

export const silentLogger: Logger = { debug: ignore, info: ignore, warn: ignore };

/** What a terminal would obey, or a log reader would take for a new line. */
export const UNPRINTABLE = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;

export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (character) => `\\u{${character.codePointAt(0)?.toString(16)}}`);
}

export function hex(value: number | bigint, digits = 2): string {
  return `0x${value.toString(16).padStart(digits, '0')}`;
}

/** The name of `value` in a table of codes, as lower-case words. */
export function nameOf(table: Record<string, number>, value: number): string {
  const name = Object.keys(table).find((key) => table[key] === value);
  return name?.replace(/(?<=.)[A-Z]/g, ' $&').toLowerCase() ?? `code ${hex(value)}`;
}
