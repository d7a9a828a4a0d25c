import { linkFigures } from './links.js';
import { storeFigures } from './store.js';

/* `npm run bench [store|links]` prints each figure beside its limit, and fails if one is missed. */

export interface Figure {
  name: string;
  value: number;
  limit?: number;
}

const SUITES = { store: storeFigures, links: linkFigures };
const wanted = process.argv.slice(2);
const figures: Figure[] = [];
for (const [name, suite] of Object.entries(SUITES)) {
  if (wanted.length === 0 || wanted.includes(name)) figures.push(...(await suite()));
}
const rounded = (value: number): number => Number(value.toPrecision(3));
console.table(
  figures.map(({ name, value, limit }) => ({ name, value: rounded(value), ...(limit && { limit: rounded(limit) }) })),
);
if (figures.length === 0 || figures.some(({ value, limit }) => limit !== undefined && value > limit))
  process.exitCode = 1;
