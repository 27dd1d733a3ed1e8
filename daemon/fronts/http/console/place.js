// What the console shows is all in the URL's fragment, so links and the back button work.

export function currentPlace() {
  const fields = new URLSearchParams(location.hash.slice(1));
  return {
    graph: fields.get("graph") || "default",
    view: fields.get("view") === "structure" ? "structure" : "ranks",
    vertex: fields.get("vertex") || null,
  };
}

/** A link within the current graph, unless `fields` names another. */
export const linkTo = (fields) => `#${new URLSearchParams({ graph: currentPlace().graph, ...fields })}`;
