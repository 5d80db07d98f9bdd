// The two libraries in vendor/: uPlot 1.6.32 and dagre 3.1.5.
declare const uPlot: any;
declare const dagre: any;
