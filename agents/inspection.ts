export function plugInspection(_parts: object) {
  return {};
}
