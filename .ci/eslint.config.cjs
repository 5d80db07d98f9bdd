const names = "document fetch AbortSignal Element HTMLElement HTMLInputElement HTMLSelectElement history print scrollTo devicePixelRatio location URLSearchParams setTimeout addEventListener uPlot dagre";
const globals = Object.fromEntries(names.split(" ").map((name) => [name, "readonly"]));
module.exports = [require("@eslint/js").configs.recommended, { languageOptions: { sourceType: "script", globals } }];
