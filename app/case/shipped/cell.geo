// A spread cell, about 70 across, with its nucleus cut out.
// `fracrd mesh cell.geo` turns this into cell.msh.

edge = 1.3;

// The membrane: a closed spline through points of a lobed curve r(θ).
count = 48;
For i In {0 : count - 1}
  angle = 2 * Pi * i / count;
  radius = 30 + 4.5 * Cos(2 * angle - 0.4) + 3.6 * Sin(3 * angle + 0.7)
    + 2.4 * Cos(5 * angle + 1.9) + 0.9 * Sin(7 * angle);
  Point(1 + i) = {radius * Cos(angle), radius * Sin(angle), 0, edge};
EndFor
Spline(1) = {1 : count, 1};

// The nucleus: a tilted oval, off centre.
For i In {0 : 15}
  along = 9 * Cos(2 * Pi * i / 16);
  across = 6.5 * Sin(2 * Pi * i / 16);
  Point(101 + i) = {-3 + along * Cos(0.5) - across * Sin(0.5), 1 + along * Sin(0.5) + across * Cos(0.5), 0, edge};
EndFor
Spline(2) = {101 : 116, 101};

Curve Loop(1) = {1};
Curve Loop(2) = {2};
Plane Surface(1) = {1, 2};

Physical Curve("membrane", 1) = {1};
Physical Curve("nucleus", 2) = {2};
Physical Surface("cytoplasm", 3) = {1};

Mesh.ElementOrder = 2;
Mesh.MshFileVersion = 2.2; // the smallest of the formats
