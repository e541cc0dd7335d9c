// Unpacks the list of findings, and shows it a page at a time.
(async () => {
  const PAGE = 50;
  const list = document.getElementById("list");
  const [filter, previous, next, status] = list.querySelector("nav").children;

  const packed = atob(document.getElementById("packed-list").textContent);
  const bytes = new Uint8Array(packed.length).map((_, index) => packed.charCodeAt(index));
  const unpacked = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  const lines = (await new Response(unpacked).text()).trimEnd().split("\n");

  let matching = [...lines.keys()];
  let first = 0;

  function element(tag, text, properties = {}) {
    return Object.assign(document.createElement(tag), { textContent: text }, properties);
  }

  function rowFor(index) {
    const [finding, reason, place] = JSON.parse(lines[index]);
    const rank = index + 1;
    const row = document.createElement("tr");
    const number = rank <= list.dataset.drawn ? element("a", rank, { href: `#finding-${rank}` }) : rank;
    for (const content of [number, element("span", finding, { className: `badge ${finding}` }), reason, place]) {
      row.insertCell().append(content);
    }
    row.cells[0].className = "number";
    return row;
  }

  function show(from) {
    first = from;
    const page = matching.slice(first, first + PAGE);
    list.querySelector("tbody").replaceChildren(...page.map(rowFor));
    const [start, end, total] = [first + 1, first + page.length, matching.length].map((n) => n.toLocaleString("en"));
    status.value = page.length ? `${start} to ${end} of ${total}` : "Nothing matches";
    previous.disabled = first === 0;
    next.disabled = first + PAGE >= matching.length;
  }

  filter.oninput = () => {
    // The lines are JSON, so the words are escaped as they are there.
    const wanted = JSON.stringify(filter.value.toLowerCase()).slice(1, -1);
    matching = [...lines.keys()].filter((index) => lines[index].toLowerCase().includes(wanted));
    show(0);
  };
  previous.onclick = () => show(first - PAGE);
  next.onclick = () => show(first + PAGE);
  show(0);
})();
