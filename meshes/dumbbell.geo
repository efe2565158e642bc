// Two round lobes of unequal size, joined by a narrow neck.
SetFactory("OpenCASCADE");
Disk(1) = {-8.5, 0, 0, 7};
Disk(2) = {8, 0, 0, 6.5};
Rectangle(3) = {-3, -0.8, 0, 6, 1.6};
BooleanUnion(4) = {Surface{1}; Delete;}{Surface{2, 3}; Delete;};
Physical Surface("land") = {4};
Physical Curve("shore") = {Abs(Boundary{Surface{4};})};
Mesh.MeshSizeMax = 2.2;
Mesh.ElementOrder = 2;
