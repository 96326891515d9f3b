// A bar chart of how many times as fast walctl is as each peer, on a logarithmic scale.
import type { Figure, Result } from "./harness.ts";
import { rounded } from "./report.ts";

const WIDTH = 900;
const PLOT_LEFT = 470;
const PLOT_RIGHT = WIDTH - 50;
const TOP = 60;
const ROW_HEIGHT = 34;
const BAR_HEIGHT = 16;
const FASTER = "#2b6cb0";
const SLOWER = "#c05621";
const GREY = "#57606a";

function text(x: number, y: number, content: string, attributes = ""): string {
  const escaped = content.replaceAll("`", "").replaceAll("&", "&amp;").replaceAll("<", "&lt;");
  return `<text x="${x.toFixed(1)}" y="${y}" ${attributes}>${escaped}</text>`;
}

/** Comparisons of walctl with itself, whose peer's label starts with its name, are left out. */
function barsOf(results: (Result | Figure)[]) {
  return results.flatMap((result) =>
    "value" in result ? [] : result.peers.filter(({ label }) => !label.startsWith("walctl")).map(
      (peer) => ({
        work: result.title,
        peer: peer.label,
        speed: peer.medianMs / result.ours.medianMs,
      }),
    )
  );
}

export function formatChart(results: (Result | Figure)[]): string {
  const bars = barsOf(results);
  const powers = bars.map(({ speed }) => Math.log2(speed));
  const least = Math.floor(Math.min(-1, ...powers));
  const most = Math.ceil(Math.max(1, ...powers));
  const xOf = (power: number) =>
    PLOT_LEFT + (power - least) / (most - least) * (PLOT_RIGHT - PLOT_LEFT);
  const height = TOP + bars.length * ROW_HEIGHT + 10;
  const parts = [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" ` +
    `viewBox="0 0 ${WIDTH} ${height}" font-family="sans-serif" font-size="12">`,
    `<rect width="${WIDTH}" height="${height}" fill="white"/>`,
    text(12, 24, "Speed of walctl over each peer's (above 1×, walctl is faster)", 'font-size="15"'),
  ];
  for (let power = least; power <= most; power++) {
    const stroke = power === 0 ? GREY : "#e1e4e8";
    parts.push(
      `<path d="M${xOf(power).toFixed(1)} ${TOP - 6}V${height - 10}" stroke="${stroke}"/>`,
      text(xOf(power), TOP - 12, `${rounded(2 ** power)}×`, `text-anchor="middle" fill="${GREY}"`),
    );
  }
  bars.forEach(({ work, peer, speed }, index) => {
    const y = TOP + index * ROW_HEIGHT;
    const [left, right] = [xOf(0), xOf(powers[index])].sort((a, b) => a - b);
    parts.push(
      text(12, y + 12, work),
      text(12, y + 26, `beside ${peer}`, `fill="${GREY}" font-size="11"`),
      `<rect x="${left.toFixed(1)}" y="${y + 6}" width="${(right - left).toFixed(1)}" ` +
        `height="${BAR_HEIGHT}" fill="${speed >= 1 ? FASTER : SLOWER}"/>`,
      text(right + 5, y + 18, `${rounded(speed)}×`),
    );
  });
  return `${parts.join("\n")}\n</svg>\n`;
}
