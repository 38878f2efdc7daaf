// The pieces that the page is made of. Users' text only ever becomes text nodes.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export const remark = (className, ...text) => element("p", { className }, ...text);

export const tableRow = (cells, tag = "td") =>
  element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));

export function address(path, query = {}) {
  const texts = Object.entries(query).map(([name, value]) => [
    name,
    typeof value === "string" ? value : JSON.stringify(value),
  ]);
  return `${path}?${new URLSearchParams(texts)}`;
}

export async function ask(path, query) {
  const reply = await fetch(address(path, query));
  if (!reply.ok) throw new Error(await reply.text());
  return reply.json();
}

// Like `ask`, but gives null for an answer that a later question has overtaken.
export function latestOnly(path) {
  let turn = 0;
  return async (query) => {
    const mine = ++turn;
    const answer = await ask(path, query);
    return mine === turn ? answer : null;
  };
}

// Replacing an element between a press and its release would lose the click.
export function showIfChanged(parent, content, build) {
  const text = JSON.stringify(content);
  if (parent.shown !== text) parent.replaceChildren(...build());
  parent.shown = text;
}

const CONFIG = { displayModeBar: false };
const FORMATS = ["pdf", "png", "csv"];

// A chart is drawn once it is in sight, and again when its data or its width have changed.
const sight = new IntersectionObserver((entries) => {
  for (const { target, isIntersecting } of entries) {
    target.isInSight = isIntersecting;
    draw(target);
  }
});
const widths = new ResizeObserver((entries) => entries.forEach(({ target }) => draw(target)));

// The counts and the list do not wait for the large plotting library.
byId("plotly").onload = () => document.querySelectorAll(".plot").forEach(draw);

// Shows `charts` in `parent`. `source` is the query that names their data to the server.
export function showCharts(parent, charts, source, onClick) {
  const old = new Map([...parent.children].map((figure) => [figure.dataset.name, figure]));
  charts.forEach((chart, place) => {
    const figure = old.get(chart.name) ?? newFigure(chart.name);
    old.delete(chart.name);
    if (parent.children[place] !== figure) parent.insertBefore(figure, parent.children[place]);
    figure.querySelector("h3").textContent = chart.title;
    figure.querySelector("figcaption").textContent = chart.caption;
    figure.querySelectorAll("header a").forEach((link, n) => {
      link.href = address("figure", { ...source, name: chart.name, format: FORMATS[n] });
    });
    draw(Object.assign(figure.querySelector(".plot"), { chart, onClick }));
  });
  for (const figure of old.values()) {
    const plot = figure.querySelector(".plot");
    sight.unobserve(plot);
    widths.unobserve(plot);
    if (plot.drawn) Plotly.purge(plot);
    figure.remove();
  }
}

function newFigure(name) {
  const links = FORMATS.map((format) => element("a", { download: "" }, format.toUpperCase()));
  const plot = element("div", { className: "plot" });
  const header = element("header", {}, element("h3"), ...links);
  const figure = element("figure", {}, header, plot, element("figcaption"));
  figure.dataset.name = name;
  sight.observe(plot);
  widths.observe(plot);
  return figure;
}

function draw(plot) {
  const { chart, clientWidth: width, clientHeight: height } = plot;
  if (!window.Plotly || !plot.isInSight || !width) return;
  if (plot.drawn === chart && plot.drawnWidth === width) return;
  const isNew = !plot.drawn;
  Object.assign(plot, { drawn: chart, drawnWidth: width });
  const axis = { gridcolor: "#eceff2", zeroline: false, exponentformat: "power" };
  const shapes = Object.values(chart.levels).map((y) => ({
    type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y,
    line: { color: "#59636e", width: 1, dash: "dot" },
  }));
  // Unlike a shape's label, an annotation is hidden while its place is outside the axes.
  const annotations = Object.entries(chart.levels).map(([text, y]) => ({
    text, xref: "paper", x: 1, y: chart.layout.yaxis.type === "log" ? Math.log10(y) : y,
    xanchor: "right", yanchor: "bottom", showarrow: false, font: { size: 10 },
  }));
  const layout = {
    width, height, shapes, annotations,
    xaxis: { ...axis, ...chart.layout.xaxis },
    yaxis: { ...axis, ...chart.layout.yaxis },
    margin: { l: 56, r: 8, t: 24, b: 38 },
    font: { family: "system-ui, sans-serif", size: 10 },
    legend: {
      orientation: "h", x: -0.22, y: 1, yanchor: "bottom", font: { size: 9 }, bgcolor: "rgba(0,0,0,0)",
      itemclick: false, itemdoubleclick: false, // the page's own boxes pick the schemes
    },
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // a finger scrolls the page
    barmode: "overlay", bargap: 0.05, hovermode: "closest",
    uirevision: chart.title + chart.layout.xaxis.title.text, // a zoom outlasts an update
  };
  Plotly.react(plot, chart.data, layout, CONFIG);
  if (isNew) plot.on("plotly_click", ({ points }) => plot.onClick?.(points[0].customdata));
}
