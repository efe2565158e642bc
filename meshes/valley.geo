// A valley with a lake. Cliffs to the north and south turn animals back; its ends are open.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 8, 8};
Rectangle(2) = {8, 0, 0, 12, 8};
Disk(3) = {14, 3.5, 0, 2.5, 1.5};
BooleanDifference(4) = {Surface{2}; Delete;}{Surface{3}; Delete;};
BooleanFragments{Surface{1, 4}; Delete;}{}
e = 1e-3;
Physical Surface("forest") = {1};
Physical Surface("meadow") = {4};
Physical Curve("cliffs") = {Curve In BoundingBox{-e, -e, -e, 20 + e, e, e},
                            Curve In BoundingBox{-e, 8 - e, -e, 20 + e, 8 + e, e}};
Physical Curve("lake") = {Curve In BoundingBox{11, 1, -e, 17, 6, e}};
Mesh.MeshSizeMax = 1.4;
