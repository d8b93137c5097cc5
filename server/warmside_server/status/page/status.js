// Asks for status.json again and again, and shows it. Its 64-bit numbers arrive as text.
import { TIERS, drawLatency, drawRatio } from "./charts.js";
import { NOTHING, bytes, count, duration, element, percent } from "./text.js";

const REFRESH_MS = 2000;
const STORES = { redis: "Redis", postgres: "Postgres", origin: "Origin" };
const STATES = ["up", "degraded", "down"];
const EVENT_TONES = { nas_unavailable: "critical", cache_error: "critical", nas_recovered: "up", cache_hit: "up", ssd_cache_full: "warning", rate_limit_exceeded: "warning", hot_content_detected: "memory" };

const place = (id) => document.getElementById(id);
const faint = (text) => element("span", "faint", text);
const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

function name(text) {
  const shown = element("div", "name", text);
  shown.title = text;
  return shown;
}

function bar(share, tone) {
  const filled = element("div", "");
  filled.hidden = !(share > 0);
  filled.style.width = `${100 * Math.min(1, share)}%`;
  return element("div", `bar ${tone}`, filled);
}

const meter = (used, max, tone) => (+max ? element("div", "", bytes(+used), faint(` of ${bytes(+max)}`), bar(used / max, tone)) : faint("none"));

function table(id, headings, rows, ifEmpty) {
  const row = (tag, cells) => element("tr", "", ...cells.map((cell) => element(tag, "", cell)));
  place(id).replaceChildren(rows.length ? element("table", "", row("th", headings), ...rows.map((cells) => row("td", cells))) : faint(ifEmpty));
}

function readsOf(activity = { tiers: [], misses: 0 }) {
  const tiers = Object.fromEntries(Object.keys(TIERS).map((tier) => [tier, { hits: 0, timed: 0, seconds: 0 }]));
  for (const { tier, hits, timed, seconds } of activity.tiers) tiers[String(tier).slice("TIER_".length).toLowerCase()] = { hits: +hits, timed: +timed, seconds };
  const hits = Object.values(tiers).reduce((total, tier) => total + tier.hits, 0);
  return { tiers, hits, reads: hits + Number(activity.misses) };
}

function showFigures({ total, history, seconds_per_step }) {
  const { hits, reads } = readsOf(total), openings = +total.file_hits + +total.file_misses;
  const figures = [
    ["Hit ratio", percent(hits, reads), `of ${plural(reads, "read")}`],
    ["Reads a second", history.length ? count(readsOf(history.at(-1)).reads / seconds_per_step) : NOTHING, `in the last ${seconds_per_step} s`],
    ["Files from SSD", percent(total.file_hits, openings), `of ${count(openings)} opened`],
    ["Computations saved", count(total.computations_saved), `${count(total.computations)} ran`],
    ["Time saved", duration(total.seconds_saved), "of computing"],
    ["Cost saved", total.cost_saved.toLocaleString("en", { maximumFractionDigits: 2 }), "in your own unit"],
  ];
  place("figures").replaceChildren(...figures.map(([title, figure, note]) => element("div", "", element("dt", "", title), element("dd", "figure", figure), element("dd", "faint", note))));
}

function showHosts({ hosts }) {
  const rows = hosts.map((host) => [
    element("div", "", name(host.name), element("small", "", `via ${host.server}`)),
    element("span", `dot ${host.lease_seconds > 0 ? "up" : "down"}`, host.lease_seconds > 0 ? `${host.lease_seconds.toFixed(1)} s` : "lost"),
    percent(readsOf(host.activity).hits, readsOf(host.activity).reads),
    meter(host.memory_used_bytes, host.memory_max_bytes, "memory"),
    meter(host.disk_used_bytes, host.disk_max_bytes, "disk"),
    count(host.files_on_disk),
  ]);
  table("hosts", ["Host", "Lease", "Hit ratio", "Memory", "SSD", "Files"], rows, "No sidecar is linked.");
}

function showSlowHosts({ slow_hosts }) {
  const rows = slow_hosts.map((host) => [name(host.name), host.server, duration(host.last_wait_seconds), duration(host.delay_seconds)]);
  table("slow-hosts", ["Host", "Server", "Last wait", "Delay in the last minute"], rows, "");
  place("slow").hidden = !rows.length;
}

function showSlots({ slots, queue }) {
  if (!slots) return place("slots").replaceChildren(faint("Unknown without Postgres."));
  place("slots").replaceChildren(
    element("p", "", element("span", "figure", count(slots.active)), faint(` of ${count(slots.limit)} taken`)),
    bar(slots.active / slots.limit, "redis"),
    element("p", "", slots.queued ? `${count(slots.queued)} waiting ` : faint("Nobody is waiting."), ...queue.map((user) => element("span", "chip", user))),
  );
}

function showFiles({ hot_files }) {
  const copy = ({ host, cached_bytes, size, pinned }) =>
    element("span", "chip disk", host, cached_bytes === size ? "" : ` ${percent(cached_bytes, size)}`, pinned ? ", pinned" : "");
  const rows = hot_files.map((file) => [
    name(file.path),
    element("div", "", count(file.views), bar(file.views / hot_files[0].views, file.hot ? "memory" : "postgres")),
    file.copies.length ? element("div", "", ...file.copies.map(copy)) : faint("no host reports a copy"),
  ]);
  table("files", ["File", "Views", "On the SSD of"], rows, "No file has been viewed yet.");
}

function showStores({ servers }) {
  const store = (title, state, detail) =>
    element("div", `store ${state}`, element("span", "chip", state), element("b", "dot", title), faint(detail));
  const stores = Object.entries(STORES).flatMap(([key, title]) => {
    const views = servers.flatMap((server) => server.dependencies.filter((each) => each.name === key));
    const worst = views.sort((one, other) => STATES.indexOf(other.state) - STATES.indexOf(one.state))[0];
    return worst ? [store(title, worst.state, worst.detail)] : [];
  });
  const states = servers.map(({ address, dependencies }) => store("Server", dependencies.length ? "up" : "down", address));
  place("stores").replaceChildren(...stores, ...states);
}

function showEvents({ events }) {
  const rows = events.map((event) => [
    faint(new Date(event.time).toLocaleTimeString("en-GB")),
    element("span", `dot ${EVENT_TONES[event.type] ?? "info"}`, event.type.replaceAll("_", " ")),
    name(event.host),
    name(event.path),
    name(event.user),
  ]);
  table("events", ["Time", "Event", "Host", "File", "User"], rows, "Nothing has happened yet.");
}

function show(status) {
  place("summary").textContent = `${plural(status.hosts.length, "host")}, ${plural(status.servers.length, "server")}`;
  place("alerts").replaceChildren(...status.alerts.map(({ severity, text }) => element("li", severity, element("b", "", severity), text)));
  const steps = status.history.map(readsOf);
  drawRatio(place("ratio"), steps, status.seconds_per_step);
  drawLatency(place("latency"), steps, status.seconds_per_step);
  for (const part of [showFigures, showSlowHosts, showHosts, showSlots, showFiles, showStores, showEvents]) part(status);
}

function tell(text, tone) {
  Object.assign(place("live"), { textContent: text, className: `dot ${tone}` });
  place("fleet").classList.toggle("outdated", tone !== "up");
}

async function refresh() {
  try {
    const headers = { Authorization: `Bearer ${sessionStorage.getItem("token") ?? ""}` };
    const response = await fetch("status.json", { headers, signal: AbortSignal.timeout(5 * REFRESH_MS) });
    place("login").hidden = response.status !== 401;
    place("fleet").hidden = response.status === 401;
    if (response.status === 401) return tell(sessionStorage.getItem("token") ? "That token was refused" : "Locked", "warning");
    show(await response.json());
    tell("Live", "up");
  } catch (error) {
    console.error(error);
    tell("No usable answer from the server", "down");
  }
}

const remember = (token) => sessionStorage.setItem("token", token.trim().replace(/[^!-~]/g, "?"));

/** `warmside up` prints a link with a token. The address bar must not keep it. */
function takeTokenFromLink() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (!token) return;
  remember(token);
  history.replaceState(null, "", location.pathname);
}

place("login").addEventListener("submit", (event) => {
  event.preventDefault();
  remember(place("token").value);
  refresh();
});
addEventListener("hashchange", takeTokenFromLink);
takeTokenFromLink();

for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
