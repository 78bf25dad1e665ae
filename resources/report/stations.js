// The table of stations sorts by a click on a heading. If the page has their numbers and no figures of them,
// a click on a row draws that station. report/stations.py says how the numbers are packed.
{
  const table = document.querySelector("#station-table");
  const body = table.tBodies[0];
  const rows = [...body.rows];
  const words = new Intl.Collator("en", { numeric: true });

  for (const heading of table.tHead.rows[0].cells) {
    heading.addEventListener("click", () => {
      const column = heading.cellIndex;
      const way = heading.ariaSort === "ascending" ? -1 : 1;
      const keyed = rows.map((row) => {
        const text = row.cells[column].textContent.trim();
        return [column < 2 ? text : parseFloat(text.replaceAll(",", "")), row];
      });
      // An unknown score comes last either way.
      keyed.sort(([a], [b]) => (column < 2 ? way * words.compare(a, b) : isNaN(a) - isNaN(b) || way * (a - b) || 0));
      for (const other of table.tHead.rows[0].cells) other.ariaSort = null;
      heading.ariaSort = way > 0 ? "ascending" : "descending";
      body.replaceChildren();
      body.append(...keyed.map(([, row]) => row));
    });
  }

  const stored = document.querySelector("#station-data");
  if (stored) {
    const data = JSON.parse(stored.textContent);
    const figure = document.querySelector("#station-chart");
    const svg = figure.querySelector("svg");
    const [left, right, top, bottom] = [60, 1085, 10, 222];
    const across = (share) => left + share * (right - left);
    const up = (share) => bottom - 6 - share * (bottom - top - 12);

    const add = (name, attributes, text = "") => {
      const element = svg.appendChild(document.createElementNS(svg.namespaceURI, name));
      for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
      element.textContent = text;
    };
    // This returns the points of the lower edge of the band, its upper edge, the line and the observations.
    const unpack = (text) => {
      const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
      const curves = [[], [], [], []];
      for (let at = 0; at < bytes.length; at += 6) {
        const x = across((bytes[at] + 256 * bytes[at + 1]) / 65535);
        curves.forEach((curve, i) => bytes[at + 2 + i] < 255 && curve.push([x, up(bytes[at + 2 + i] / 254)]));
      }
      return curves;
    };
    const draw = (row) => {
      const [low, high, past, future, ticks, remark] = data.stations[rows.indexOf(row)];
      const [source, station] = [0, 1].map((i) => row.cells[i].textContent.trim());
      const units = ["", "1"].includes(data.units[source] ?? "") ? "" : ` (${data.units[source]})`;
      figure.querySelector("figcaption").textContent = `${source} at ${station}${units}${remark && ". "}${remark}`;
      body.querySelector(".chosen")?.classList.remove("chosen");
      row.classList.add("chosen");
      svg.replaceChildren();
      const power = 10 ** Math.floor(Math.log10((high - low) / 5));
      const step = [1, 2, 5, 10].map((each) => each * power).find((each) => (high - low) / each <= 5) ?? 10 * power;
      for (let i = 0; i <= 5; i++) {
        const value = (Math.ceil(low / step) + i) * step;
        if (value > high) break;
        const y = up((value - low) / (high - low));
        add("path", { d: `M${left} ${y}H${right}`, stroke: "#e8ebee" });
        add("text", { x: left - 6, y: y + 4, "text-anchor": "end" }, Number(value.toPrecision(12)));
      }
      add("path", { d: `M${left} ${bottom}H${right}`, stroke: "#8a939b" });
      for (const [share, label] of data.ticks[ticks]) {
        add("path", { d: `M${across(share)} ${bottom}v4`, stroke: "#8a939b" });
        add("text", { x: across(share), y: bottom + 18, "text-anchor": share > 0.95 ? "end" : "middle" }, label);
      }
      const { band, analysis, plume, observed } = data.colours;
      for (const [text, fill, stroke] of [[past, band, analysis], [future, plume, plume]]) {
        const [lower, upper, line, dots] = unpack(text);
        add("polygon", { points: [...lower, ...upper.reverse()].join(" "), fill, opacity: 0.25 });
        add("polyline", { points: line.join(" "), fill: "none", stroke, "stroke-width": 1.6 });
        for (const [cx, cy] of dots) add("circle", { cx, cy, r: 2.2, fill: observed });
      }
    };

    table.classList.add("picks");
    body.addEventListener("click", (event) => event.target.closest("tr") && draw(event.target.closest("tr")));
    document.querySelector("#station-search").addEventListener("input", (event) => {
      const wanted = event.target.value.trim().toLowerCase();
      const name = (row) => row.cells[1].textContent.trim().toLowerCase();
      for (const row of rows) row.hidden = !name(row).includes(wanted);
      const found = rows.find((row) => name(row) === wanted) ?? rows.find((row) => !row.hidden);
      if (found) draw(found);
    });
    draw(rows[0]);
  }
}
