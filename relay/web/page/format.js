// Building elements, and figures as people read them. Text only ever enters as text.

const one = (selector, root = document) => root.querySelector(selector);

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

// Unchanged text is left alone, so that it can be selected and copied.
function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const SHORT = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 });

const count = (number) => (number < 1e6 ? WHOLE : SHORT).format(number);
const brief = (number) => (number >= 10 && number < 1e4 ? WHOLE : SHORT).format(number);
const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
const joined = (...facts) => facts.filter(Boolean).join(" · ");

function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(units.length - 1, Math.floor(Math.log2(bytes || 1) / 10));
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${units[power]}`;
}

function span(seconds) {
  const whole = Math.round(seconds);
  if (whole < 60) return `${whole}s`;
  if (whole < 3600) return `${Math.floor(whole / 60)}m ${whole % 60}s`;
  if (whole < 86400) return `${Math.floor(whole / 3600)}h ${Math.floor((whole % 3600) / 60)}m`;
  return `${Math.floor(whole / 86400)}d ${Math.floor((whole % 86400) / 3600)}h`;
}

const clock = (time, more) =>
  new Date(time).toLocaleTimeString("en-GB", { hour: "2-digit", minute: "2-digit", second: "2-digit", ...more });
const moment = (time) => clock(time, { day: "numeric", month: "short" });

const JSON_TOKEN = /("(?:[^"\\]|\\.)*"?:?|-?\d[\d.eE+-]*)/;

function highlighted(json) {
  const pieces = json.split(JSON_TOKEN).map((piece, index) => {
    if (index % 2 === 0 || piece.endsWith('":')) return piece;
    return element("span", /^"?-?[\d.eE+-]+"?$/.test(piece) ? "number" : "string", piece);
  });
  return element("span", "data", ...pieces);
}

const TOKEN = new URLSearchParams(location.search).get("token");
const PATIENCE = 4000;

// Paths are relative, so the page also works under a proxy's prefix.
async function ask(path, parameters = {}) {
  const query = new URLSearchParams(TOKEN === null ? parameters : { ...parameters, token: TOKEN });
  const response = await fetch(`${path}?${query}`, { signal: AbortSignal.timeout(PATIENCE) });
  if (!response.ok) throw Object.assign(new Error(response.statusText), { status: response.status });
  return response.json();
}
