// Asks the server for the view every second. Its HTML pieces come escaped; all other text is drawn or set as text.
"use strict";

const BLUE = "#1f6fb5";
const [DARK, RED] = ["#39434e", "#c2366b"];
const IDLE_SECONDS = 30;
const DAY = 86_400_000;
const byId = (id) => document.getElementById(id);
const shownPieces = new Map();
let key = new URLSearchParams(location.search).get("key");
let revision = "";

Chart.defaults.font.family = getComputedStyle(document.body).fontFamily;
Chart.defaults.color = "#5f6b78";
Chart.defaults.borderColor = "#edf0f4";

function chartOn(canvas, xTitle, { y = {}, legend = false } = {}) {
  return Chart.getChart(canvas) ?? new Chart(canvas, {
    type: "line",
    options: {
      animation: false,
      maintainAspectRatio: false,
      interaction: { mode: "index", intersect: false },
      elements: { line: { borderWidth: 2 } },
      scales: {
        x: { type: "linear", title: { display: true, text: xTitle }, ticks: { maxTicksLimit: 7, maxRotation: 0 } },
        y,
      },
      plugins: { legend: { display: legend, position: "bottom", labels: { boxWidth: 12, boxHeight: 3 } } },
    },
  });
}

function line(label, xs, ys, colour, more = {}) {
  const data = xs.map((x, index) => ({ x, y: ys[index] }));
  return { label, data, borderColor: colour, backgroundColor: colour, pointRadius: xs.length < 4 ? 3 : 0, clip: 4, ...more };
}

function draw(chart, datasets) {
  const hidden = new Set(chart.data.datasets.filter((_, index) => !chart.isDatasetVisible(index)).map((set) => set.label));
  chart.data.datasets = datasets.map((set) => ({ ...set, hidden: hidden.has(set.label) }));
  chart.update();
}

function drawHistory({ rows, inclusion, omitted, stability, score }) {
  byId("inclusion-card").hidden = !inclusion.length;
  byId("progress").hidden = rows.length < 2;
  byId("omitted").textContent = omitted ? `The ${omitted} least likely are not drawn.` : "";
  draw(
    chartOn(byId("inclusion"), "rows used", { y: { min: 0, max: 1, ticks: { stepSize: 0.2 } }, legend: true }),
    inclusion.map(({ term, values, colour }) => line(term, rows, values, colour)),
  );
  draw(chartOn(byId("stability"), "rows used", { y: { min: 0 } }), [line("stability", rows, stability, BLUE)]);
  draw(chartOn(byId("score"), "rows used"), [line("log score", rows, score, BLUE)]);
}

function drawEvents({ rows, observed, expected, upper }) {
  byId("events-card").hidden = observed.every((count) => count === null);
  const colours = observed.map((count, index) => (upper[index] !== null && count > upper[index] ? RED : DARK));
  draw(chartOn(byId("events"), "rows used", { y: { min: 0 }, legend: true }), [
    line("observed", rows, observed, DARK, { showLine: false, pointRadius: 2.5, pointBackgroundColor: colours, pointBorderWidth: 0 }),
    line("expected", rows, expected, BLUE),
    line("most without an alert", rows, upper, RED, { borderDash: [5, 4], borderWidth: 1 }),
  ]);
}

// Gives the gallery one chart for each item, and hides its card if there are none.
function drawGallery(name, items, drawOne) {
  const holder = byId(name);
  byId(`${name}-card`).hidden = !items.length;
  while (holder.children.length > items.length) {
    Chart.getChart(holder.lastChild.firstChild).destroy();
    holder.lastChild.remove();
  }
  items.forEach((item, index) => {
    if (!holder.children[index]) {
      const frame = Object.assign(document.createElement("div"), { className: "chart" });
      holder.appendChild(frame).appendChild(document.createElement("canvas"));
    }
    drawOne(chartOn(holder.children[index].firstChild, ""), item);
  });
}

function band(xs, { mean, lower, upper }) {
  return [
    line("mean", xs, mean, BLUE),
    line("lower", xs, lower, `${BLUE}26`, { borderWidth: 0 }),
    line("upper", xs, upper, `${BLUE}26`, { borderWidth: 0, fill: "-1" }),
  ];
}

function drawSmooth(chart, smooth) {
  chart.options.scales.x.title.text = smooth.term;
  draw(chart, band(smooth.grid, smooth));
}

// The date, the time of day or both, whichever the axis needs for the time that it covers.
function timeText(milliseconds, covered) {
  const text = new Date(milliseconds).toISOString().replace("T", " ");
  if (covered > 7 * DAY) return text.slice(0, 10);
  return covered > DAY / 2 ? text.slice(5, 16) : text.slice(11, 19);
}

function drawEffect(chart, effect) {
  const { name, timed, places, changes } = effect;
  const [first, last] = [places[0], places.at(-1)];
  const placeText = (place) => (timed ? timeText(place, last - first) : Math.round(place).toLocaleString("en"));
  Object.assign(chart.options.plugins.title, { display: true, text: name, align: "start" });
  chart.options.plugins.tooltip.callbacks.title = ([item]) => placeText(item.parsed.x);
  chart.options.plugins.tooltip.filter = (item) => item.dataset.label !== "changes";
  chart.options.scales.x.bounds = "data";
  chart.options.scales.x.title.text = timed ? "time" : "rows used";
  Object.assign(chart.options.scales.x.ticks, { callback: placeText, maxTicksLimit: 5 });
  const dashed = { borderDash: [5, 4], borderWidth: 1.5, pointRadius: 0 };
  draw(chart, [...band(places, effect), line("changes", changes.map(([x]) => x), changes.map(([, y]) => y), RED, dashed)]);
}

function showPiece(name, html) {
  if (shownPieces.get(name) === html) return;
  shownPieces.set(name, html);
  const scrolling = () => [...byId(name).querySelectorAll(".scroll")];
  const offsets = scrolling().map((box) => box.scrollTop);
  const folds = () => [...byId(name).querySelectorAll("details")];
  const opened = folds().map((fold) => fold.open);
  byId(name).innerHTML = html;
  folds().forEach((fold, index) => (fold.open = opened[index] ?? false));
  scrolling().forEach((box, index) => (box.scrollTop = offsets[index] ?? 0));
}

function showKeys(keys) {
  const select = byId("key");
  byId("choice").hidden = !keys.length;
  // Replacing the options would close the list under the pointer.
  if (JSON.stringify(keys) !== JSON.stringify([...select.options].map((option) => option.value))) {
    select.replaceChildren(...keys.map((name) => new Option(name, name)));
  }
  select.value = key;
}

function showStatus(text, state) {
  Object.assign(byId("status"), { textContent: text, className: state });
}

function query(more = {}) {
  return new URLSearchParams(key === null ? more : { key, ...more });
}

async function refresh() {
  const asked = key;
  const response = await fetch(`view.json?${query({ revision })}`);
  if (!response.ok) throw new Error(response.statusText);
  const { age, view } = await response.json();
  if (asked !== key) return;
  if (age === null) showStatus("waiting for updates", "idle");
  else if (age < IDLE_SECONDS) showStatus("live", "");
  else showStatus(`nothing new for ${age < 120 ? `${Math.round(age)} s` : `${Math.round(age / 60)} min`}`, "idle");
  if (!view) return;
  // A key in the address is kept until its first update has come.
  key ??= view.key;
  revision = view.revision;
  showKeys(view.keys);
  for (const [name, html] of Object.entries(view.pieces)) showPiece(name, html);
  drawHistory(view);
  drawEvents(view);
  drawGallery("effects", view.effects, drawEffect);
  drawGallery("smooths", view.smooths, drawSmooth);
  Object.assign(byId("csv"), { href: `coefficients.csv?${query()}`, hidden: !view.rows.length });
}

async function refreshOrSay() {
  try {
    await refresh();
  } catch (error) {
    showStatus("not connected: showing the last update", "lost");
    console.warn(error);
  }
}

byId("key").addEventListener("change", (event) => {
  key = event.target.value;
  revision = "";
  history.replaceState(null, "", `?${query()}`);
  refreshOrSay();
});

(async function poll() {
  await refreshOrSay();
  setTimeout(poll, 1000);
})();
