// The water of a lake: half an ellipsoid, with a surface and a bed.
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 1, -Pi / 2, 0};
Dilate {{0, 0, 0}, {8, 6, 4}} {Volume{1};}
e = 1e-2;
top() = Surface In BoundingBox{-20, -20, -e, 20, 20, e};
bed() = Abs(Boundary{Volume{1};});
bed() -= top();
Physical Volume("water") = {1};
Physical Surface("surface") = {top()};
Physical Surface("bed") = {bed()};
Mesh.MeshSizeMax = 1.8;
