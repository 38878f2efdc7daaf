// The live page: it asks for the status every second, and for more only when that has changed.

import {
  ask, byId, element, latestOnly, remark, showCharts, showIfChanged, tableRow,
} from "./parts.js";

const POLL_MS = 1000;
// Beside a running campaign, the page rests this many times as long as it took to draw.
// The first captures change the plots most, so the rest is shorter while they are few.
const REST = 100;
const longestRestMs = (captures) => (captures < 30 ? 5000 : 30000);

const form = byId("filter");
const pick = { hidden_schemes: [], hidden_values: {} };
const order = { sort: "time", descending: true, start: 0, point: null };
const [askOverview, askCaptures] = ["overview", "captures"].map(latestOnly);
let [version, restUntil, pageRows, openFile, isRunLive] = [null, 0, 0, null, false];

const isLive = (run) => ["running", "waiting"].includes(run?.state);

function showTrouble(text) {
  Object.assign(byId("trouble"), { textContent: text ?? "", hidden: !text });
}

async function poll() {
  try {
    const resting = isRunLive && (Date.now() < restUntil || document.hidden);
    const status = await ask("status", resting ? { resting } : {});
    isRunLive = isLive(status.run);
    showStatus(status);
    if (status.version !== version && !(resting && isRunLive)) await update();
  } catch (error) {
    const isGone = error instanceof TypeError;
    const gone = "The viewer has ended, so this page no longer changes. Start labdsp view again.";
    showTrouble(isGone ? gone : error.message);
    byId("run").hidden = isGone && isRunLive; // the run may have ended with it
  }
  setTimeout(poll, POLL_MS);
}

function duration(seconds) {
  const minutes = Math.round(seconds / 60);
  if (seconds < 90) return `${Math.round(seconds)} s`;
  return minutes < 90 ? `${minutes} min` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

function runInWords(run) {
  if (!run) return ["aside", "No run has left its status in this folder."];
  const when = new Date(1000 * run.time).toLocaleString();
  const left = run.seconds_left === null ? "" : `, about ${duration(run.seconds_left)} left`;
  return {
    running: ["good", `Running${left}.`],
    waiting: ["doubtful", `Waiting for the operator: ${run.reason}`],
    finished: ["good", `The run finished at ${when}.`],
    stopped: ["bad", `The run stopped at ${when}: ${run.reason}`],
  }[run.state];
}

function showStatus({ title, captures, planned, run, problem }) {
  const done = isLive(run) ? run.taken : captures;
  const count = planned ? `${done} of ${planned} captures` : `${done} captures`;
  const [className, textContent] = runInWords(run);
  showTrouble(problem);
  showIfChanged(byId("title"), title, () => [title]);
  showIfChanged(byId("count"), count, () => [count]);
  showIfChanged(byId("run"), textContent, () => [textContent]);
  Object.assign(byId("run"), { className, hidden: false });
  document.title = `${title}: ${count}`;
  Object.assign(byId("progress"), { hidden: !planned, max: planned || 1, value: done });
  const said = run?.warnings ?? [];
  showIfChanged(byId("run-warnings"), said, () =>
    [...new Set(said)].map((text) => element("li", { className: "doubtful" }, `The run warned: ${text}`)));
}

async function update() {
  const [overview] = await Promise.all([askOverview({ pick }), updateList()]);
  if (!overview) return;
  const start = Date.now();
  version = overview.version;
  byId("simulated").hidden = !overview.simulated;
  const counts = Object.entries({ failed: 0, ...overview.states });
  const words = (state) => (state === "warning" ? "with warnings" : state);
  byId("states").textContent = counts.map(([state, n]) => `${n} ${words(state)}`).reverse().join(", ");
  showProblems(overview);
  showPicks(overview);
  showCharts(byId("charts"), overview.charts, { pick }, follow);
  const captures = counts.reduce((sum, [, n]) => sum + n, 0);
  restUntil = Date.now() + Math.min(REST * (Date.now() - start), longestRestMs(captures));
}

function showProblems({ failures, warnings, reasons, remarks, states }) {
  const item = (className, ...text) => element("li", { className }, ...text);
  const link = (file) => element("a", { href: `#${encodeURIComponent(file)}` }, file);
  const waiting = "not decoded" in states && Object.keys(states).length === 1;
  showIfChanged(byId("problems"), [failures, warnings, reasons, remarks, waiting], () => [
    ...failures.map(([file, cause]) => item("bad", link(file), ` failed: ${cause}`)).reverse(),
    ...warnings.map(({ first_file, captures, text }) =>
      item("doubtful", link(first_file), captures > 1 ? ` and ${captures - 1} more` : "", `: ${text}`)),
    ...reasons.map(([reason, count]) => item("doubtful", `${count} left out: ${reason}`)),
    ...remarks.map((text) => item("doubtful", text)),
    ...(waiting ? [item("aside", "No capture is decoded yet. labdsp process decodes them.")] : []),
  ]);
}

function showPicks({ schemes, values }) {
  const group = (name, choices, hidden) => {
    const boxes = choices.map((value) => {
      const onchange = ({ target }) => {
        if (target.checked) hidden.splice(hidden.indexOf(value), 1);
        else hidden.push(value);
        update().catch((error) => showTrouble(error.message));
      };
      const box = { type: "checkbox", value, checked: !hidden.includes(value), onchange };
      return element("label", {}, element("input", box), value);
    });
    return element("fieldset", { hidden: !boxes.length }, element("legend", {}, name), ...boxes);
  };
  showIfChanged(byId("picks"), [schemes, values], () => [
    group("Schemes", schemes, pick.hidden_schemes),
    ...Object.entries(values).map(([name, each]) => group(name, each, (pick.hidden_values[name] ??= []))),
  ]);
}

// The list of captures.

async function updateList() {
  const { text, state, column, low, high } = Object.fromEntries(new FormData(form));
  const ends = { low: low === "" ? null : Number(low), high: high === "" ? null : Number(high) };
  const page = await askCaptures({ pick, filter: { text, state, column, ...ends, ...order } });
  if (!page) return;
  [order.start, pageRows] = [page.start, page.step];
  const options = page.numbers.map((name) => element("option", { value: name, selected: name === column }, name));
  showIfChanged(form.elements.column, page.numbers, () => options);
  showIfChanged(byId("captures"), [page.header, page.rows, order], () => [
    element("thead", {}, element("tr", {}, ...page.header.map(heading))),
    element("tbody", {}, ...page.rows.map(captureRow)),
  ]);
  markOpenRow();
  const end = page.start + page.rows.length;
  byId("only").textContent = order.point ? `only ${order.point}` : "";
  byId("matching").textContent = end ? `${page.start + 1} to ${end} of ${page.matching}` : "No captures";
  byId("earlier").disabled = page.start === 0;
  byId("later").disabled = end >= page.matching;
}

function changeList(changes) {
  Object.assign(order, { start: 0 }, changes);
  updateList().catch((error) => showTrouble(error.message));
}

function heading(name) {
  const isSorted = order.sort === name;
  const onclick = () => changeList({ sort: name, descending: isSorted && !order.descending });
  const ariaSort = isSorted ? (order.descending ? "descending" : "ascending") : "none";
  return element("th", { scope: "col", ariaSort, onclick }, element("button", {}, name));
}

function captureRow([file, ...cells]) {
  const link = element("a", { href: `#${encodeURIComponent(file)}` }, file);
  return Object.assign(tableRow([link, ...cells]), { file, onclick: () => follow({ file }) });
}

function markOpenRow() {
  for (const row of byId("captures").rows) row.classList.toggle("open", row.file === openFile);
}

// One capture. Its name is in the address, so it can be bookmarked, and Back returns from it.

function follow(target) {
  if (!target?.file) return;
  if (target.filter) {
    const { column, low, high, ...rest } = target.filter;
    const fields = { text: "", state: "", low: low ?? "", high: high ?? "", ...(column && { column }) };
    for (const [name, value] of Object.entries(fields)) form.elements[name].value = value;
    changeList({ descending: false, ...rest });
  }
  location.hash = encodeURIComponent(target.file);
}

function showSchemes([header, ...rows]) {
  const lines = header ? [tableRow(header, "th"), ...rows.map((row) => tableRow(row))] : [];
  byId("capture-schemes").replaceChildren(...lines);
}

async function showCapture() {
  const file = (openFile = decodeURIComponent(location.hash.slice(1)));
  const remarks = byId("capture-remarks");
  byId("capture").hidden = !file;
  byId("capture-name").textContent = file;
  markOpenRow();
  showSchemes([]);
  showCharts(byId("capture-charts"), []);
  byId("capture-facts").replaceChildren();
  if (!file) return;
  const decoding = remark("aside", "Decoding the capture for its plots.");
  remarks.replaceChildren(decoding);
  try {
    const decoded = ask("plots", { file });
    decoded.catch(() => {}); // it is reported below, after the facts
    const facts = await ask("facts", { file });
    if (!decoding.isConnected) return;
    showFacts(facts);
    const plots = await decoded;
    if (!decoding.isConnected) return;
    remarks.append(...plots.remarks.map((text) => remark("doubtful", text)));
    showSchemes(plots.schemes);
    showCharts(byId("capture-charts"), plots.charts, { file });
  } catch ({ message }) {
    const isNews = decoding.isConnected && !remarks.textContent.includes(message);
    if (isNews) remarks.append(remark("bad", message));
  }
  decoding.remove();
}

function showFacts({ simulated, problems, warnings, excluded, note, schemes, sections }) {
  byId("capture-simulated").hidden = !simulated;
  byId("capture-remarks").prepend(
    ...problems.map((text) => remark("bad", text)),
    ...warnings.map((text) => remark("doubtful", text)),
    ...(excluded ? [remark("doubtful", `Left out: ${excluded}`)] : []),
    ...(note ? [remark("aside", `Note: ${note}`)] : []),
  );
  showSchemes(schemes);
  const section = ([title, pairs]) => {
    const table = element("table", {}, ...pairs.map((pair) => tableRow(pair)));
    return element("details", { open: true }, element("summary", {}, title), table);
  };
  byId("capture-facts").replaceChildren(...Object.entries(sections).map(section));
}

form.oninput = () => changeList();
form.onsubmit = (event) => event.preventDefault();
form.onreset = () => setTimeout(changeList, 0, { point: null }); // once the fields are cleared
byId("earlier").onclick = () => changeList({ start: Math.max(order.start - pageRows, 0) });
byId("later").onclick = () => changeList({ start: order.start + pageRows });
byId("close").onclick = () => (location.hash = "");
window.onhashchange = showCapture;
poll();
showCapture();
