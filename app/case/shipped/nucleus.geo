// A cell, about 30 µm across, whose nucleus is meshed as a second group of cells.
// `fracrd mesh nucleus.geo` turns this into nucleus.msh.

edge = 1.1;

// The membrane: a closed spline through points of a lobed curve r(θ).
count = 32;
For i In {0 : count - 1}
  angle = 2 * Pi * i / count;
  radius = 13 + 2.6 * Cos(2 * angle) + 1.2 * Sin(3 * angle + 0.4);
  Point(1 + i) = {radius * Cos(angle), radius * Sin(angle), 0, edge};
EndFor
Spline(1) = {1 : count, 1};

// The nucleus: an oval, left of the centre. The two surfaces share its outline, so they are joined.
For i In {0 : 15}
  Point(101 + i) = {-3 + 6 * Cos(2 * Pi * i / 16), 4.5 * Sin(2 * Pi * i / 16), 0, 0.5 * edge};
EndFor
Spline(2) = {101 : 116, 101};

Curve Loop(1) = {1};
Curve Loop(2) = {2};
Plane Surface(1) = {1, 2};
Plane Surface(2) = {2};

Physical Curve("membrane", 1) = {1};
Physical Surface("cytoplasm", 2) = {1};
Physical Surface("nucleus", 3) = {2};

Mesh.ElementOrder = 1;
Mesh.MshFileVersion = 2.2; // the smallest of the formats
