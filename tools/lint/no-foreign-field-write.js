// An ESLint rule: only a class and its subclasses assign to the class's fields. Other code calls a
// method or a setter, so that a reader finds every change of an object's state in one file.
// Classes of Node and of libraries are exempt, and so is a write through an interface.

import ts from 'typescript';

const TARGETS = [
  'AssignmentExpression > MemberExpression.left',
  'UpdateExpression > MemberExpression',
  'UnaryExpression[operator="delete"] > MemberExpression',
  ':matches(AssignmentExpression, UpdateExpression) > TSNonNullExpression:not(.right) > MemberExpression',
  'ArrayPattern > MemberExpression',
  'ObjectPattern > Property > MemberExpression.value',
  'AssignmentPattern > MemberExpression.left',
  'RestElement > MemberExpression',
];

function classOfField(declaration) {
  if (declaration.getSourceFile().isDeclarationFile) return undefined;
  if (ts.isPropertyDeclaration(declaration)) return declaration.parent;
  const isParameterProperty = ts.isParameterPropertyDeclaration(declaration, declaration.parent);
  return isParameterProperty ? declaration.parent.parent : undefined;
}

export default {
  meta: {
    type: 'problem',
    schema: [],
    messages: { foreign: 'Only {{owner}} may assign to its field "{{field}}". Give it a method.' },
  },
  create(context) {
    const { program, esTreeNodeToTSNodeMap } = context.sourceCode.parserServices;
    const checker = program.getTypeChecker();

    const descendsFrom = (type, owner) =>
      type.symbol?.declarations?.includes(owner) ||
      (type.target ?? type).getBaseTypes()?.some((base) => descendsFrom(base, owner));
    const isInside = (node, owner) =>
      ts.findAncestor(
        node,
        (each) =>
          each === owner ||
          (ts.isClassLike(each) && Boolean(descendsFrom(checker.getTypeAtLocation(each), owner))),
      );

    return {
      [TARGETS.join(', ')](member) {
        const property = esTreeNodeToTSNodeMap.get(member.property);
        if (member.computed && !ts.isStringLiteral(property)) return;
        const field = checker.getSymbolAtLocation(property);
        const owner = field?.declarations
          ?.map(classOfField)
          .find((each) => each && !isInside(property, each));
        if (!owner) return;
        const data = { owner: owner.name?.text ?? 'its class', field: field.name };
        context.report({ node: member, messageId: 'foreign', data });
      },
    };
  },
};
