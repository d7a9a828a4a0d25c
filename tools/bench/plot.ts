import type { Figure } from './figure.js';
import { limitOf, RADIOS } from './radio.js';

const [LEFT, SCALE, ROW] = [170, 2.6, 22];

/** Bulk goodput beside the limit and RIOT's settings, as SVG. */
export function plot(figures: Figure[]): string {
  const measured = (name: string): number => figures.find((figure) => figure.name.startsWith(name))?.value ?? 0;
  const rows = RADIOS.flatMap((model, group) =>
    [
      { label: 'physical limit', value: limitOf(model), colour: '#c3c8cf' },
      { label: 'bpble session', value: measured(`${model}: bulk`), colour: '#1f66c1' },
      { label: 'RIOT settings', value: measured(`${model}: RIOT`), colour: '#d9822b' },
    ].map(({ label, value, colour }, index) => {
      const y = 40 + (group * 3.6 + index) * ROW;
      return [
        index === 1 ? `<text x="12" y="${y + 13}" font-weight="bold">${model}</text>` : '',
        `<text x="${LEFT - 8}" y="${y + 13}" text-anchor="end">${label}</text>`,
        `<rect x="${LEFT}" y="${y}" width="${(value * SCALE).toFixed(1)}" height="${ROW - 5}" fill="${colour}"/>`,
        `<text x="${(LEFT + value * SCALE + 6).toFixed(1)}" y="${y + 13}">${value.toFixed(1)}</text>`,
      ].join('');
    }),
  );
  const title = 'Bulk payload goodput on the simulator, kB/s';
  return `<svg xmlns="http://www.w3.org/2000/svg" width="690" height="275" font-family="sans-serif" font-size="13">
<title>${title}</title><rect width="100%" height="100%" fill="white"/><text x="12" y="22" font-size="15">${title}</text>
${rows.join('\n')}
</svg>
`;
}
