/** The entries on all pages of a list. */
export async function listAll(node, route, cursor = '') {
  const page = await node.get(`${route}?limit=1000${cursor && `&cursor=${cursor}`}`);
  if (page.error) throw new Error(`${node.name} refuses ${route}: ${page.error.message}`);
  const entries = Object.values(page).find(Array.isArray);
  return [...entries, ...(page.next ? await listAll(node, route, page.next) : [])];
}
