// Asks the server for the view every second. Its HTML comes escaped; all other text is drawn or set as text.
"use strict";

const DAY = 86_400_000;
const PATIENCE = 5000;
const main = document.querySelector("main");
const byId = (id) => document.getElementById(id);
// The ids of the legend's buttons whose lines the viewer has hidden.
const hiddenLines = new Set();
let key = new URLSearchParams(location.search).get("key") || null;
let revision = "";
let charts = {};

Chart.defaults.font.family = getComputedStyle(document.body).fontFamily;
Chart.defaults.color = "#5f6b78";
Chart.defaults.borderColor = "#edf0f4";

// Makes `old` like `fresh` by changing only what differs, so that focus, open folds and scrolling stay as they are.
function patch(old, fresh) {
  [...fresh.childNodes].forEach((node, at) => {
    const kept = node.id && [...old.children].find((child) => child.id === node.id);
    while (kept && old.childNodes[at] !== kept) old.childNodes[at].remove();
    const own = old.childNodes[at];
    if (own?.nodeName !== node.nodeName || own.id !== node.id) old.insertBefore(node.cloneNode(true), own ?? null);
    else if (own.isEqualNode(node)) return;
    else if (node.nodeType !== Node.ELEMENT_NODE) own.data = node.data;
    else if (node.nodeName === "CANVAS") own.ariaLabel = node.ariaLabel;
    else {
      for (const name of new Set([...own.getAttributeNames(), ...node.getAttributeNames()])) {
        if (name === "open" || own.getAttribute(name) === node.getAttribute(name)) continue;
        if (node.hasAttribute(name)) own.setAttribute(name, node.getAttribute(name));
        else own.removeAttribute(name);
      }
      patch(own, node);
    }
  });
  while (old.childNodes.length > fresh.childNodes.length) old.lastChild.remove();
}

function showPage(html) {
  const [focused, fresh] = [document.activeElement, document.createElement("template")];
  fresh.innerHTML = html;
  patch(main, fresh.content);
  // A link or a button that has moved, as a key does when it comes to need attention, is a new element.
  if (focused?.id && focused !== document.activeElement) byId(focused.id)?.focus({ preventScroll: true });
  for (const chart of Object.values(Chart.instances)) if (!chart.canvas.isConnected) chart.destroy();
}

// Round times and their labels: whole years, months, days or parts of a day, whichever give at most five.
function timeTicks(first, last) {
  const lengths = [1, 5, 15, 60, 300, 900, 3600, 10_800, 21_600, 43_200, 86_400, 172_800, 604_800, 1_209_600];
  const length = 1000 * lengths.find((seconds) => (last - first) / seconds < 4500);
  const ticks = [];
  if (length) {
    for (let value = Math.ceil(first / length) * length; value <= last; value += length) {
      const text = new Date(value).toISOString().replace("T", " ");
      ticks.push({ value, text: length >= DAY ? text.slice(0, 10) : length >= DAY / 4 ? text.slice(5, 16) : text.slice(11, length < 60_000 ? 19 : 16) });
    }
    return ticks;
  }
  const months = [1, 2, 3, 6, 12, 24, 60, 120, 240, 600].find((count) => (last - first) / count < 152 * DAY) ?? 1200;
  for (let month = Math.floor((12 * new Date(first).getUTCFullYear()) / months) * months; ; month += months) {
    const value = new Date(0).setUTCFullYear(0, month);
    if (value > last) return ticks;
    if (value >= first) ticks.push({ value, text: new Date(value).toISOString().slice(0, months < 12 ? 7 : 4) });
  }
}

function datasetsOf({ label, x, y, colour, style, lower, upper }, hidden) {
  const line = (name, values, tint, more) => ({
    label: name, data: x.map((place, at) => ({ x: place, y: values[at] })), hidden,
    borderColor: tint, backgroundColor: tint, borderWidth: 0, pointRadius: 0, clip: 3, ...more,
  });
  const looks = {
    line: { borderWidth: 2, pointRadius: x.length < 4 ? 3 : 0 },
    dashed: { borderWidth: 1.5, borderDash: [5, 4] },
    points: { showLine: false, pointRadius: 2.5 },
  };
  const band = lower.length ? [line("lower", lower, `${colour}26`), line("upper", upper, `${colour}26`, { fill: "-1" })] : [];
  return [line(label, y, colour, looks[style]), ...band];
}

function drawChart(id, { x_title, y_title, series, timed, log_y, y_range, x_ticks, y_ticks }) {
  const canvas = byId(id).querySelector("canvas");
  const buttons = [...byId(id).querySelectorAll("button")];
  for (const button of buttons) button.ariaPressed = !hiddenLines.has(button.id);
  const places = series.flatMap((own) => own.x);
  const times = timed ? timeTicks(Math.min(...places), Math.max(...places)) : null;
  const numberText = (value) => value.toLocaleString("en", { maximumSignificantDigits: 7, useGrouping: "min2" });
  const placeText = (place) => (timed ? new Date(place).toISOString().slice(0, 19).replace("T", " ") : numberText(place));
  const tickText = (place) => times?.find(({ value }) => value === place)?.text ?? numberText(place);
  const title = (text) => ({ display: Boolean(text), text });
  const chart = Chart.getChart(canvas) ?? new Chart(canvas, { type: "line" });
  chart.data.datasets = series.flatMap((own, at) => datasetsOf(own, hiddenLines.has(buttons[at]?.id)));
  chart.options = {
    animation: false,
    maintainAspectRatio: false,
    interaction: { mode: "nearest", axis: "x", intersect: false },
    scales: {
      x: {
        type: "linear", bounds: "data", title: title(x_title),
        ticks: { maxTicksLimit: 6, maxRotation: 0, callback: tickText },
        afterBuildTicks: (axis) => x_ticks && (axis.ticks = times ?? x_ticks.map((value) => ({ value }))),
      },
      y: {
        type: log_y ? "logarithmic" : "linear", min: y_range?.[0], max: y_range?.[1], title: title(y_title),
        ticks: { maxTicksLimit: 7, includeBounds: false, callback: numberText },
        afterBuildTicks: (axis) => y_ticks && (axis.ticks = y_ticks.map((value) => ({ value }))),
      },
    },
    plugins: { legend: { display: false }, tooltip: { callbacks: { title: ([item]) => placeText(item.parsed.x) } } },
  };
  chart.resize();
  chart.update();
}

function showKeys(keys) {
  const select = byId("key");
  select.hidden = !keys.length;
  // Replacing the options would close the list under the pointer.
  if (JSON.stringify(["", ...keys]) !== JSON.stringify([...select.options].map((option) => option.value))) {
    select.replaceChildren(new Option("all keys", ""), ...keys.map((name) => new Option(name, name)));
  }
  select.value = keys.includes(key) ? key : "";
}

function showStatus({ state, text, detail }) {
  byId("status").title = detail;
  if (byId("status").textContent !== text) Object.assign(byId("status"), { textContent: text, className: state });
}

function query(more = {}) {
  return new URLSearchParams(key === null ? more : { key, ...more });
}

async function refresh() {
  const asked = key;
  let answer;
  try {
    // A server that is frozen accepts the request and never answers.
    const response = await fetch(`view.json?${query({ revision })}`, { signal: AbortSignal.timeout(PATIENCE) });
    answer = await response.json();
  } catch {
    showStatus({ state: "lost", text: "not connected: showing the last update", detail: "" });
    return;
  }
  if (asked !== key) return;
  showStatus(answer.status);
  if (!answer.view) return;
  ({ revision, charts } = answer.view);
  showKeys(answer.view.keys);
  showPage(answer.view.html);
  for (const [id, chart] of Object.entries(charts)) drawChart(id, chart);
  Object.assign(byId("csv"), { href: `coefficients.csv?${query()}`, hidden: !answer.view.has_csv });
}

byId("key").addEventListener("change", (event) => {
  key = event.target.value || null;
  revision = "";
  history.replaceState(null, "", `?${query()}`);
  refresh();
});

main.addEventListener("click", (event) => {
  const button = event.target.closest(".legend button");
  if (!button) return;
  if (!hiddenLines.delete(button.id)) hiddenLines.add(button.id);
  const { id } = button.closest("figure");
  drawChart(id, charts[id]);
});

// A hidden tab's timers sleep, so what it last showed may be long out of date.
document.addEventListener("visibilitychange", () => {
  showStatus({ state: "idle", text: "connecting", detail: "" });
  if (!document.hidden) refresh();
});

(async function poll() {
  try {
    await refresh();
  } finally {
    setTimeout(poll, 1000);
  }
})();
