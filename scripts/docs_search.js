// The search page of the manual. It replaces MkDocs' own script, which needs a web worker and a request for the index:
// browsers allow neither on a page that is opened from disk. `lunr` and `searchIndex` come from plain script files.
"use strict";

(function () {
  const EXCERPT_LENGTH = 240;
  const input = document.getElementById("mkdocs-search-query");
  const output = document.getElementById("mkdocs-search-results");
  const entries = new Map(searchIndex.docs.map((entry) => [entry.location, entry]));

  // Split at punctuation too, so that `markup` finds `goods.markup[f]`.
  lunr.tokenizer.separator = /[^\p{L}\p{N}_]+/u;
  const index = lunr(function () {
    // Lunr's stop words include words of the language, such as `let`, `by` and `where`.
    this.pipeline.remove(lunr.stopWordFilter);
    this.ref("location");
    this.field("title", { boost: 10 });
    this.field("text");
    entries.forEach((entry) => this.add(entry));
  });

  // The query is built word by word, since Lunr's query syntax would read `--set` or `a:b` as operators.
  function matches(words) {
    const find = (options) => index.query((query) => query.term(words, options));
    const presence = lunr.Query.presence.REQUIRED;
    const whole = find({ presence });
    return whole.length ? whole : find({ presence, wildcard: lunr.Query.wildcard.TRAILING, usePipeline: false });
  }

  function excerpt(text, word) {
    const start = Math.max(0, text.toLowerCase().indexOf(word) - EXCERPT_LENGTH / 4);
    const end = start + EXCERPT_LENGTH;
    return (start ? "…" : "") + text.slice(start, end) + (end < text.length ? "…" : "");
  }

  function element(tag, properties, ...children) {
    const node = Object.assign(document.createElement(tag), properties);
    node.append(...children);
    return node;
  }

  function article(entry, word) {
    const page = entries.get(entry.location.split("#")[0]);
    const title = page.title === entry.title ? entry.title : `${page.title}: ${entry.title}`;
    const heading = element("h3", {}, element("a", { href: entry.location }, title));
    return element("article", {}, heading, element("p", {}, excerpt(entry.text, word)));
  }

  function show() {
    const words = lunr.tokenizer(input.value).map(String);
    const found = words.length ? matches(words).map((match) => match.ref) : [];
    // A page's entry repeats the text of its sections, so it is shown only if none of them matches.
    const best = found.filter((location) => !found.some((other) => other.startsWith(location + "#")));
    output.replaceChildren(...best.map((location) => article(entries.get(location), words[0])));
    if (words.length && !best.length) output.append(output.dataset.noResultsText);
  }

  input.value = new URLSearchParams(window.location.search).get("q") || "";
  input.addEventListener("input", show);
  show();
})();
