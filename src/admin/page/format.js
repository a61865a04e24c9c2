// Quantities, for people.

// No separators, as in the sentences that come from the balancer.
const plain = new Intl.NumberFormat("en", { maximumFractionDigits: 3, useGrouping: false });

export const number = (value) => plain.format(value);

export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

export const rate = (perSecond) => `${number(Number(perSecond.toFixed(perSecond < 10 ? 1 : 0)))}/s`;

export const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);

// The first few names, and how many more there are of `count`.
export function someOf(names, count = names.length) {
  const shown = names.slice(0, 3);
  return shown.join(", ") + (count > shown.length ? ` and ${number(count - shown.length)} more` : "");
}

const clock = new Intl.DateTimeFormat("en", { hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" });
const calendar = new Intl.DateTimeFormat("en", { month: "short", day: "numeric" });

// These take Unix time, and use the browser's time zone.
export const timeOfDay = (time) => clock.format(time * 1000);

export const dayUnlessToday = (time, now) =>
  new Date(time * 1000).toDateString() === new Date(now * 1000).toDateString() ? "" : calendar.format(time * 1000);

export const moment = (time, now) => `${dayUnlessToday(time, now)} ${timeOfDay(time)}`.trim();

export const timeZone = (time) =>
  new Intl.DateTimeFormat("en", { timeZoneName: "short" }).formatToParts(time * 1000).find(({ type }) => type === "timeZoneName").value;

export function percent(share) {
  if (share < 0.00005) return share ? "<0.01%" : "0%";
  return `${(share * 100).toFixed(share < 0.00995 ? 2 : 1)}%`;
}

export function bytes(count) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(count, 1)) / 10), units.length - 1);
  return `${(count / 1024 ** power).toFixed(power ? 1 : 0)} ${units[power]}`;
}

export function duration(seconds) {
  const s = Math.max(0, Math.floor(seconds));
  const [minutes, hours, days] = [60, 3600, 86400].map((unit) => Math.floor(s / unit));
  if (days) return `${days}d ${hours % 24}h`;
  if (hours) return `${hours}h ${minutes % 60}m`;
  return minutes ? `${minutes}m ${s % 60}s` : `${s}s`;
}

// Spells out controls and the marks that would reorder the text around them.
export const printable = (text) =>
  text.replace(/(?!\n)[\p{Cc}\p{Bidi_Control}]/gu, (c) => `\\u{${c.codePointAt(0).toString(16)}}`);
