// The rates as a bar chart in SVG.

import { whole } from './report.js';

const [WIDTH, LABELS, BARS, ROW, TOP] = [760, 330, 360, 30, 48];

export function chart(results) {
  const sorted = results.toSorted((a, b) => b.rate - a.rate);
  const title = `Cosignatures a second, ${sorted[0].title} at once`;
  const bars = sorted.map(({ program, keys, rate }, index) => {
    const y = TOP + index * ROW;
    const width = Math.round((BARS * rate) / sorted[0].rate);
    return (
      `<text x="${LABELS - 10}" y="${y + 15}" text-anchor="end"><tspan font-weight="bold">${program}</tspan>, ${keys}</text>` +
      `<rect x="${LABELS}" y="${y}" width="${width}" height="20" fill="${program === 'tlog-cosigner' ? '#1f6feb' : '#8c959f'}"/>` +
      `<text x="${LABELS + width + 6}" y="${y + 15}">${whole(rate)}</text>`
    );
  });
  const height = TOP + sorted.length * ROW + 8;
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" role="img" font-family="sans-serif" font-size="13">
<title>${title}</title>
<rect width="100%" height="100%" fill="#fff"/>
<text x="${LABELS}" y="28" font-size="15" font-weight="bold">${title}</text>
${bars.join('\n')}
</svg>
`;
}
