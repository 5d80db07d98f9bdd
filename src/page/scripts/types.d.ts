// The two libraries in vendor/: uPlot 1.6.32 and dagre 3.1.5.
declare const uPlot: any;
declare const dagre: any;

// What the daemon answers, and what a report holds.

interface Cause {
  kind: string;
  name: string;
  unit: string | null;
  variables: number[];
  /** The sensor whose trend shows it. */
  witness: number | null;
  fit: number | null;
  /** The size and its sigma. */
  bias: [number, number] | null;
}

interface Alarm {
  id: string;
  kind: string;
  shape: string | null;
  time: string;
  since: string;
  state: string;
  message: string;
  acknowledged: boolean;
  shelved_until: string | null;
  /** The operator whose command made this change. */
  by?: string | null;
  can_be_accepted?: boolean;
  causes: Cause[];
  /** The variable that would tell the causes apart, and the sigma that its meter would need. */
  next_meter: [number, number] | null;
}

interface Overview {
  name: string;
  time: string | null;
  error: string | null;
  /** Why what is shown is out of date, if it is. */
  stale?: string | null;
  commands?: { host: string; port: number; websocket: string | null; topic: string; are_obeyed: boolean };
  sensors: number;
  missing: number;
  /** It is there while no meter reports. */
  silence: { since: string | null } | null;
  /** A report's first tick. */
  start?: string | null;
  alarms: Alarm[];
}

interface Structure {
  is_calibrated: boolean;
  nodes: string[];
  links: { name: string; variables: number[] }[];
  variables: { name: string; description: string | null; unit: string | null; ends: Numbers | null }[];
  sensors: { tag: string; description: string | null; variable: number | null; unit: string | null }[];
}

interface Latest {
  values: Numbers;
  sigmas: Numbers;
  statuses: string[];
  readings: Numbers;
  normalized: Numbers;
  states: string[];
  faulty: boolean[];
  alarmed: number[];
}

interface VariableTrend {
  times: number[];
  value: Numbers;
  sigma: Numbers;
  window: Numbers;
  readings: [string, Numbers][];
}

interface SensorTrend {
  times: number[];
  readings: Numbers;
  implied: Numbers;
  implied_sigma: Numbers;
  normalized: Numbers;
  bias: Numbers;
  bias_sigma: Numbers;
  out: Numbers;
}

/** The newest line first. */
interface Log {
  lines: { number: number; alarm: Alarm }[];
  left_out: number;
}

interface SheetTitle {
  remarks: string[];
  key: string;
  every: string;
  from: string;
  to: string;
  is_open: boolean;
  is_final: boolean;
  revision: number;
  is_restated: boolean;
  /** The program and the plant file that made it. */
  basis: string | null;
}

interface SheetLine {
  description: string | null;
  kind: string;
  name: string;
  unit: string | null;
  value: number | null;
  sigma: number | null;
  measured: number | null;
  covered: number | null;
  first_value: number | null;
  /** The value before a restatement. */
  previous: number | null;
  /** Its meter's correction, in the sigmas that VDI 2048 gives that. */
  test: number | null;
}

/** Each tag's share of a figure's variance, the largest first. */
type Shares = Record<string, number>;

interface AllShares {
  variables: Shares[];
  /** By the period's length, and then by the figure's kind and name. */
  periods: Record<string, Record<string, Record<string, Shares>>>;
}

interface Meter {
  sensor: number;
  bias: number | null;
  sigma: number | null;
  needs_a_visit: boolean;
  verdict: string;
}

interface Match {
  plant: string;
  sensors: { number: number; tag: string }[];
}

interface Plot {
  title: string;
  note: string;
  times: number[];
  lines: [string, Numbers][];
  limits: [Numbers, Numbers] | null;
  is_elapsed: boolean;
  held_aside_from: number | null;
}

interface Plots {
  title: string;
  figures: string;
  charts: Plot[];
  left_out: number;
}
