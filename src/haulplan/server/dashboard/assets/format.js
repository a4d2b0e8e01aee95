// Quantities as text, and times in the browser's zone.

function scaled(value, unit) {
  const prefixes = ["", "k", "M", "G", "T", "P", "E"];
  let power = 0;
  for (; value >= 999.5 && power < prefixes.length - 1; power++) value /= 1000;
  return `${Number(value.toPrecision(3))} ${prefixes[power]}${unit}`;
}

export const size = (bytes) => scaled(bytes, "B");
export const rate = (bytesPerS) => scaled(Math.round(bytesPerS * 8), "bit/s");
export const percent = (share) => `${Number((100 * share).toFixed(1))}%`;

export function duration(seconds) {
  const units = [[172800, 86400, "d"], [7200, 3600, "h"], [120, 60, "min"], [1, 1, "s"], [0, 0.001, "ms"]];
  const [, lengthS, name] = units.find(([fromS]) => Math.abs(seconds) >= fromS);
  return `${Number((Math.abs(seconds) / lengthS).toPrecision(3))} ${name}`;
}

export function time(atS, { zone = false, seconds = true } = {}) {
  if (!atS) return "";
  const at = new Date(atS * 1000);
  const day = at.toDateString() === new Date().toDateString() ? {} : { day: "numeric", month: "short" };
  const year = at.getFullYear() === new Date().getFullYear() ? {} : { year: "numeric" };
  const clock = { hour: "2-digit", minute: "2-digit", second: seconds ? "2-digit" : undefined, hourCycle: "h23" };
  return at.toLocaleString(undefined, { ...year, ...day, ...clock, timeZoneName: zone ? "short" : undefined });
}
