export { consume } from "../consume.ts";
